//! The server: HTTP/2 with prior knowledge, or over TLS with a client certificate.

use crate::{Body, Problem, Request, Response, Stream, Tls};
use axum::response::IntoResponse;
use http_server::{Limits, Protocol, WhenFull};
use hyper::{StatusCode, header};
use std::{io, net::SocketAddr, time::Duration};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

pub(crate) const LIMITS: Limits = Limits { connections: 256, when_full: WhenFull::Close, patience: PATIENCE };
const MAX_STREAMS: u32 = 256;
/// The most requests that are being read or worked on, over all connections.
const MAX_REQUESTS: usize = 1024;
/// How long a client has for its handshake and first request, and for each body.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

/// A listening socket.
pub struct Server {
    listener: TcpListener,
    tls: Option<Tls>,
}

pub(crate) async fn answer(request: axum::extract::Request, handle: &impl AsyncFn(Request) -> Response) -> Response {
    let (head, body) = request.into_parts();
    let uri = head.uri.path_and_query().map_or("/", |path| path.as_str()).to_owned();
    match timeout(PATIENCE, Body::read(&head.headers, body)).await {
        Ok(Ok(body)) => handle(Request { method: head.method, uri, body }).await,
        Ok(Err(problem)) => problem.into(),
        Err(_) => Problem::new(408, "TIMED_OUT_REQUEST", "the body has not arrived").into(),
    }
}

pub(crate) fn encode(Response { status, location, body }: Response) -> axum::response::Response {
    let mut head = hyper::Response::builder().status(status);
    if let Some(location) = location {
        head = head.header(header::LOCATION, location);
    }
    let is_problem = status >= 400 && body.json.get("error").is_none();
    let response = match body.encode(if is_problem { "application/problem+json" } else { "application/json" }) {
        Some((kind, octets)) => head.header(header::CONTENT_TYPE, kind).body(octets.into()),
        None => head.body(axum::body::Body::empty()),
    };
    response.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}

pub(crate) async fn handshake(tcp: TcpStream, tls: Option<&Tls>) -> io::Result<Box<dyn Stream>> {
    tcp.set_nodelay(true)?;
    Ok(match tls {
        Some(tls) => Box::new(tls.acceptor.accept(tcp).await?),
        None => Box::new(tcp),
    })
}

impl Server {
    /// Listens. Without `tls`, anyone who reaches the address is served.
    pub async fn bind(address: SocketAddr, tls: Option<Tls>) -> io::Result<Self> {
        Ok(Self { listener: TcpListener::bind(address).await?, tls })
    }

    /// Where it listens.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Answers requests for ever.
    pub async fn serve(self, handle: impl AsyncFn(Request) -> Response + 'static) {
        let Self { listener, tls } = self;
        let requests = Semaphore::new(MAX_REQUESTS);
        let respond = async move |request| {
            encode(match requests.try_acquire() {
                Ok(_permit) => answer(request, &handle).await,
                Err(_) => Problem::new(503, "NF_CONGESTION", "too many requests are under way").into(),
            })
        };
        let server = http_server::Server::new(listener, Protocol::Http2 { streams: MAX_STREAMS }, LIMITS);
        server.serve_behind(async move |tcp| handshake(tcp, tls.as_ref()).await, respond).await;
    }
}
