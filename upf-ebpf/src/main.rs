//! Upfront's XDP program: it parses, matches, enforces, counts, buffers, encapsulates and forwards.
//!
//! [`fast`] carries plain IPv4 traffic in straight-line code. Whatever it declines, untouched, goes to [`general`],
//! whose stages are global functions so that the verifier checks each of them once. Both use the same tables and the
//! same code to match, meter and count.
#![no_std]
#![no_main]
#![feature(core_intrinsics, asm_experimental_arch)]
#![expect(internal_features, reason = "the BPF target has atomic operations only as intrinsics")]

mod buffer;
mod classify;
mod enforce;
mod fast;
mod forward;
mod frame;
mod general;
mod headers;
mod inspect;
mod lookup;
mod maps;
mod matching;
mod punt;
mod rewrite;
mod route;
mod shared;
mod stage;

use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_PASS};
use aya_ebpf::helpers::bpf_get_smp_processor_id;
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;

use crate::frame::Frame;
use crate::general::Entry;

#[inline(always)]
fn process(ctx: XdpContext, entry: Entry) -> u32 {
    let frame = Frame(ctx.ctx);
    // SAFETY: the helper takes no arguments.
    let Some(cpu) = maps::cpu(unsafe { bpf_get_smp_processor_id() }) else { return XDP_ABORTED };
    match fast::forward(frame, cpu, entry) {
        Some(verdict) => verdict,
        None => general::from_wire(frame, cpu, entry),
    }
}

/// Attached to every interface.
#[xdp(frags)]
fn upf(ctx: XdpContext) -> u32 {
    process(ctx, Entry::Driver)
}

/// Attached instead of `upf` when uplink is spread over CPUs.
#[xdp(frags)]
fn upf_spread(ctx: XdpContext) -> u32 {
    match classify::spreading_cpu(Frame(ctx.ctx)) {
        Some(cpu) => maps::SPREAD.redirect(cpu, 0).unwrap_or(XDP_PASS),
        None => process(ctx, Entry::Driver),
    }
}

/// Runs on the CPU that `upf_spread` chose.
#[xdp(frags, map = "cpumap")]
fn upf_worker(ctx: XdpContext) -> u32 {
    process(ctx, Entry::Worker)
}

/// Run by the agent, for packets that did not come straight from a driver.
#[xdp(frags)]
fn upf_inject(ctx: XdpContext) -> u32 {
    general::from_agent(Frame(ctx.ctx))
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses an endless loop, so a program that loads cannot panic.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
