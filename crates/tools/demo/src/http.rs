//! Just enough HTTP to ask the programs' APIs, and to take their notifications.

use anyhow::{Context, Result, ensure};
use lab::Host;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::Duration;

/// How long anything may take on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Sends a request to a port on `host`'s loopback, and returns the body of a successful answer.
pub(crate) fn request(host: &Host, port: u16, method: &str, path: &str, body: &str) -> Result<String> {
    request_with(host, port, &format!("{method} {path}"), "", body)
}

/// The same with further header lines. `line` has the method and the path.
pub(crate) fn request_with(host: &Host, port: u16, line: &str, headers: &str, body: &str) -> Result<String> {
    let mut stream = host.enter(|| TcpStream::connect((Ipv4Addr::LOCALHOST, port)))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let head = format!("{line} HTTP/1.0\r\nHost: localhost\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
    stream.write_all((head + body).as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").context("the answer is not HTTP")?;
    let status = head.split(' ').nth(1).unwrap_or("nothing");
    ensure!(status.starts_with('2'), "{line} gives {status}: {}", body.trim_end());
    Ok(body.into())
}

/// Waits for one request, answers it with 204, and returns its body.
pub(crate) fn receive(listener: &TcpListener) -> Result<serde_json::Value> {
    listener.set_nonblocking(true)?;
    let mut accepted = None;
    lab::wait_until("a notification", PATIENCE, || {
        accepted = listener.accept().ok();
        accepted.is_some()
    })?;
    let (stream, _) = accepted.context("nobody has connected")?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut reader = BufReader::new(&stream);
    let head: Vec<_> = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let body = serde_json::from_reader(reader.take(length.context("the request has no length")?))?;
    (&stream).write_all(b"HTTP/1.1 204 No Content\r\n\r\n")?;
    Ok(body)
}
