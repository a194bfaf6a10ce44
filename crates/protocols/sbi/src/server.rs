//! The server: HTTP/2 with prior knowledge, or over TLS with a client certificate.

use crate::{Body, Local, MAX_HEADERS, PING, Problem, Request, Response, Stream, Tls};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header;
use hyper_util::rt::{TokioIo, TokioTimer};
use std::{cell::Cell, io, net::SocketAddr, rc::Rc, time::Duration};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

const MAX_CONNECTIONS: usize = 256;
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

pub(crate) async fn answer(request: hyper::Request<Incoming>, handle: &impl AsyncFn(Request) -> Response) -> Response {
    let (head, body) = request.into_parts();
    let uri = head.uri.path_and_query().map_or("/", |path| path.as_str()).to_owned();
    match timeout(PATIENCE, Body::read(&head.headers, body)).await {
        Ok(Ok(body)) => handle(Request { method: head.method, uri, body }).await,
        Ok(Err(problem)) => problem.into(),
        Err(_) => Problem::new(408, "TIMED_OUT_REQUEST", "the body has not arrived").into(),
    }
}

pub(crate) fn encode(
    Response { status, location, body }: Response,
) -> hyper::http::Result<hyper::Response<Full<Bytes>>> {
    let mut head = hyper::Response::builder().status(status);
    if let Some(location) = location {
        head = head.header(header::LOCATION, location);
    }
    let is_problem = status >= 400 && body.json.get("error").is_none();
    match body.encode(if is_problem { "application/problem+json" } else { "application/json" }) {
        Some((kind, octets)) => head.header(header::CONTENT_TYPE, kind).body(octets.into()),
        None => head.body(Full::default()),
    }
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
        let server = Rc::new(self);
        let handle = Rc::new(handle);
        let requests = Rc::new(tokio::sync::Semaphore::new(MAX_REQUESTS));
        loop {
            let Ok((tcp, peer)) = server.listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            if Rc::strong_count(&server) > MAX_CONNECTIONS {
                continue;
            }
            let server = server.clone();
            let handle = handle.clone();
            let requests = requests.clone();
            tokio::task::spawn_local(async move {
                let stream = match timeout(PATIENCE, server.secure(tcp)).await {
                    Ok(Ok(stream)) => stream,
                    Ok(Err(error)) => return tracing::warn!("the TLS handshake with {peer} fails: {error}"),
                    Err(_) => return,
                };
                let used = Rc::new(Cell::new(false));
                let service = hyper::service::service_fn(|request| {
                    let handle = handle.clone();
                    let requests = requests.clone();
                    used.set(true);
                    async move {
                        encode(match requests.try_acquire() {
                            Ok(_permit) => answer(request, &*handle).await,
                            Err(_) => Problem::new(503, "NF_CONGESTION", "too many requests are under way").into(),
                        })
                    }
                });
                let mut builder = hyper::server::conn::http2::Builder::new(Local);
                builder.timer(TokioTimer::new()).keep_alive_interval(PING).keep_alive_timeout(PING);
                builder.max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_HEADERS);
                let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
                if timeout(PATIENCE, &mut connection).await.is_err() && used.get() {
                    connection.await.ok();
                }
            });
        }
    }

    async fn secure(&self, tcp: TcpStream) -> io::Result<Box<dyn Stream>> {
        tcp.set_nodelay(true)?;
        Ok(match &self.tls {
            Some(tls) => Box::new(tls.acceptor.accept(tcp).await?),
            None => Box::new(tcp),
        })
    }
}
