//! AN release, buffering, paging and both kinds of Service Request.

use super::narration::{note, step};
use crate::network::{Network, SERVER};
use crate::traffic::{self, Numbered, UDP_PORT};
use anyhow::Result;

fn go_idle(network: &Network) -> Result<()> {
    step("The gNB releases the UE for inactivity");
    network.control("idle 0")?;
    network.await_ran("the UE to be idle", |status| !status.ues[0].connected)?;
    note("the UE is idle, and the UPF buffers its downlink");
    Ok(())
}

pub(super) fn play(network: &Network) -> Result<()> {
    for _ in 0..2 {
        go_idle(network)?;
        step("The server sends numbered packets: the UPF reports the first, and the AMF pages the UE");
        let stream = Numbered::new(network, UDP_PORT)?;
        stream.send(50)?;
        network.await_sessions(1)?;
        stream.send(50)?;
        note(format_args!("the UE is back, and all {} packets arrived in order", stream.verify()?));
    }
    go_idle(network)?;
    step("The UE pings, which wakes it with a Service Request of its own");
    note(traffic::ping(network, &SERVER.to_string())?);
    Ok(())
}
