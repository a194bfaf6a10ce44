//! The operator's HTTP API. It runs on a thread of its own and asks the main loop for each answer.

mod answers;
pub mod client;
mod describe;
pub mod model;
mod scrape;
mod socket;
mod trace;

use std::convert::Infallible;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io, net};

use anyhow::Context;
use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{Semaphore, oneshot};

use self::answers::{Query, Reply};
use self::socket::by_short_path;
pub use self::socket::socket_path;
use crate::agent::Remote;
use crate::config::Config;

/// The most open connections on each listener, and so the most calls that wait for the main loop.
const MAX_CONNECTIONS: usize = 64;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_PAGE: usize = 1000;

fn route(method: &Method, path: &str, query: &str, is_privileged: bool) -> Result<Query, Reply> {
    let number = |name: &str| {
        let text = query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        text.map(str::parse::<u32>)
            .transpose()
            .map_err(|_| Reply::error(StatusCode::BAD_REQUEST, &format!("{name} must be a number")))
    };
    let name = |text: &str| text.replace("%3A", ":").replace("%3a", ":");
    let query = match (method.as_str(), &path.split('/').skip(1).collect::<Vec<_>>()[..]) {
        ("GET", ["healthz"]) => Query::Health,
        ("GET", ["readyz"]) => Query::Readiness,
        ("GET", ["metrics"]) => Query::Metrics,
        ("GET", ["v1", "status"]) => Query::Status,
        ("GET", ["v1", "sessions"]) => Query::Sessions {
            after: number("after")?,
            limit: (number("limit")?.unwrap_or(100) as usize).clamp(1, MAX_PAGE),
        },
        ("GET", ["v1", "sessions", session]) => Query::Session(name(session)),
        ("POST", ["v1", "trace", session]) => Query::Trace(name(session)),
        ("DELETE", ["v1", "trace"]) => Query::EndTrace,
        ("POST", ["v1", "drain"]) => Query::Drain { seconds: number("seconds")?.unwrap_or(60) },
        _ => return Err(Reply::error(StatusCode::NOT_FOUND, "there is no such route")),
    };
    if method != Method::GET && !is_privileged {
        return Err(Reply::error(
            StatusCode::FORBIDDEN,
            "this call is served only on agent.sock in the state directory",
        ));
    }
    Ok(query)
}

#[derive(Clone)]
struct Server {
    agent: Remote,
    is_privileged: bool,
    connections: Arc<Semaphore>,
}

impl Server {
    async fn answer<B>(&self, request: Request<B>) -> Result<Reply, Reply> {
        let query =
            route(request.method(), request.uri().path(), request.uri().query().unwrap_or(""), self.is_privileged)?;
        let busy = || Reply::error(StatusCode::SERVICE_UNAVAILABLE, "the agent is busy");
        let (reply, replied) = oneshot::channel();
        if !self.agent.call(|agent| drop(reply.send(answers::answer(agent, query).unwrap_or_else(|error| error)))) {
            return Err(busy());
        }
        tokio::time::timeout(ANSWER_TIMEOUT, replied).await.ok().and_then(Result::ok).ok_or_else(busy)
    }

    async fn accept<S, A>(self, next: impl AsyncFn() -> io::Result<(S, A)>)
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        while let Ok(permit) = Arc::clone(&self.connections).acquire_owned().await {
            let Ok((stream, _)) = next().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let server = self.clone();
            tokio::spawn(async move {
                let service = hyper::service::service_fn(|request| async {
                    let reply = server.answer(request).await.unwrap_or_else(|error| error);
                    let mut response = Response::new(Full::new(Bytes::from(reply.body)));
                    *response.status_mut() = reply.status;
                    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(reply.content_type));
                    Ok::<_, Infallible>(response)
                });
                let mut builder = hyper::server::conn::http1::Builder::new();
                let connection = builder
                    .keep_alive(false)
                    .half_close(true)
                    .max_buf_size(16 << 10)
                    .serve_connection(TokioIo::new(stream), service);
                let _ = tokio::time::timeout(CONNECTION_TIMEOUT, connection).await;
                drop(permit);
            });
        }
    }
}

pub struct Listeners {
    public: net::TcpListener,
    private: UnixListener,
}

impl Listeners {
    pub fn bind(config: &Config) -> anyhow::Result<Self> {
        let public = net::TcpListener::bind(config.api)
            .with_context(|| format!("cannot serve the API on {} (choose another address with --api)", config.api))?;
        let private = by_short_path(&config.state_dir, |path| {
            // It gets its name only once nobody else can open it.
            let unnamed = path.with_extension("new");
            let _ = fs::remove_file(&unnamed);
            let socket = socket2::Socket::new(socket2::Domain::UNIX, socket2::Type::STREAM, None)?;
            socket.bind(&socket2::SockAddr::unix(&unnamed)?)?;
            fs::set_permissions(&unnamed, fs::Permissions::from_mode(0o600))?;
            socket.listen(MAX_CONNECTIONS as i32)?;
            fs::rename(unnamed, path).map(|()| UnixListener::from(socket))
        });
        let private = private.with_context(|| format!("cannot create {}", socket_path(&config.state_dir).display()))?;
        Ok(Self { public, private })
    }

    pub fn serve(self, agent: Remote) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        self.public.set_nonblocking(true)?;
        self.private.set_nonblocking(true)?;
        let (public, private) = {
            let _entered = runtime.enter();
            (tokio::net::TcpListener::from_std(self.public)?, tokio::net::UnixListener::from_std(self.private)?)
        };
        let server = |is_privileged| {
            let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
            Server { agent: agent.clone(), is_privileged, connections }
        };
        let (open, closed) = (server(false), server(true));
        std::thread::Builder::new().name("api".into()).spawn(move || {
            let (open, closed) =
                (open.accept(async || public.accept().await), closed.accept(async || private.accept().await));
            runtime.block_on(async { tokio::join!(open, closed) });
        })?;
        Ok(())
    }
}
