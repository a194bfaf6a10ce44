//! Just enough HTTP to ask the programs' APIs.

use anyhow::{Context, Result, ensure};
use lab::Host;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

/// Sends a request to a port on `host`'s loopback, and returns the body of a successful answer.
pub(crate) fn request(host: &Host, port: u16, method: &str, path: &str, body: &str) -> Result<String> {
    let mut stream = host.enter(|| TcpStream::connect((Ipv4Addr::LOCALHOST, port)))?;
    stream.set_read_timeout(Some(Duration::from_secs(30)))?;
    let head = format!("{method} {path} HTTP/1.0\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.len());
    stream.write_all((head + body).as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").context("the answer is not HTTP")?;
    let status = head.split(' ').nth(1).unwrap_or("nothing");
    ensure!(status.starts_with('2'), "{method} {path} gives {status}: {}", body.trim_end());
    Ok(body.into())
}
