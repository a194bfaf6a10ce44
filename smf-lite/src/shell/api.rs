//! The JSON API, the metrics and the health checks, over HTTP/1.1.

use super::Shell;
use super::token::{is_right, read_token};
use crate::{Command, SliceOrder, config, text};
use anyhow::{Context, Result};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HOST, HeaderValue};
use hyper::{Method, Request, StatusCode};
use ids5g::Imsi;
use serde::Serialize;
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::{rc::Rc, time::Duration};
use tokio::net::TcpListener;

const MAX_CLIENTS: usize = 64;
const MAX_BODY: usize = 1 << 20;
const CLIENT_DEADLINE: Duration = Duration::from_secs(30);
/// The most UEs in one answer.
const PAGE: usize = 1000;

type Response = hyper::Response<Full<Bytes>>;
type Problem = (StatusCode, String);

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Replacement {
    alternative: ids5g::Snssai,
}

pub(super) struct Server {
    listener: TcpListener,
    token: Option<String>,
}

fn respond(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}

fn json(status: StatusCode, value: &impl Serialize) -> Response {
    respond(status, "application/json", serde_json::to_string(value).unwrap_or_default() + "\n")
}

fn bad(error: impl ToString) -> Problem {
    (StatusCode::BAD_REQUEST, error.to_string())
}

fn done(found: Option<bool>, what: &str) -> Result<Response, Problem> {
    match found {
        Some(true) => Ok(respond(StatusCode::NO_CONTENT, "application/json", "")),
        _ => Err((StatusCode::NOT_FOUND, format!("there is no such {what}"))),
    }
}

impl Server {
    pub(super) async fn bind(config: &config::Api) -> Result<Self> {
        let address = config.listen;
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address} (`api.listen` or --api)"))?;
        Ok(Self {
            listener,
            token: config.token_file.as_deref().map(|path| read_token(path, "api.token_file")).transpose()?,
        })
    }

    pub(super) async fn serve(self, shell: Rc<Shell>) {
        let server = Rc::new(self);
        loop {
            let Ok((stream, peer)) = server.listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            if Rc::strong_count(&server) > MAX_CLIENTS {
                continue;
            }
            let server = server.clone();
            let shell = shell.clone();
            tokio::task::spawn_local(async move {
                let service = hyper::service::service_fn(|request| async {
                    let outcome = server.route(&shell, peer, request).await;
                    Ok::<_, Infallible>(
                        outcome.unwrap_or_else(|(status, error)| json(status, &serde_json::json!({ "error": error }))),
                    )
                });
                let io = hyper_util::rt::TokioIo::new(stream);
                let connection =
                    hyper::server::conn::http1::Builder::new().keep_alive(false).serve_connection(io, service);
                tokio::time::timeout(CLIENT_DEADLINE, connection).await.ok();
            });
        }
    }

    fn authorize(&self, peer: SocketAddr, request: &Request<Incoming>) -> Result<(), Problem> {
        let header = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
        if let Some(token) = &self.token {
            let given = header(AUTHORIZATION).and_then(|value| value.strip_prefix("Bearer "));
            let right = given.is_some_and(|given| is_right(given, token));
            return right
                .then_some(())
                .ok_or((StatusCode::UNAUTHORIZED, "the bearer token is missing or wrong".into()));
        }

        // A web page can reach loopback through a name of its own, but cannot hide that name.
        let is_literal = |host: &str| {
            host.parse::<SocketAddr>().is_ok()
                || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
                || host.split(':').next() == Some("localhost")
        };

        // It can also POST to an address unasked, but then names itself in `Origin`.
        let local = peer.ip().to_canonical().is_loopback()
            && header(HOST).is_none_or(is_literal)
            && header(hyper::header::ORIGIN).is_none();
        local
            .then_some(())
            .ok_or((StatusCode::FORBIDDEN, "without `api.token_file`, /v1 is for loopback addresses only".into()))
    }

    async fn route(&self, shell: &Shell, peer: SocketAddr, request: Request<Incoming>) -> Result<Response, Problem> {
        let method = request.method().clone();
        let uri = request.uri().clone();
        let path: Vec<_> = uri.path().trim_matches('/').split('/').collect();
        if path[0] == "v1" {
            self.authorize(peer, &request)?;
        }

        let imsi = |text: &str| text.parse::<Imsi>().map_err(bad);
        let ues = async |from, limit| shell.ask(|reply| Command::Ues { from, limit, reply }).await.unwrap_or_default();
        let slices = || Ok(json(StatusCode::OK, &serde_json::json!({ "slices": shell.core.borrow().slices() })));
        match (method, path.as_slice()) {
            (Method::GET, ["healthz"]) => Ok(respond(StatusCode::OK, "text/plain", "ok\n")),
            (Method::GET, ["readyz"]) => Ok(match shell.core.borrow().unready() {
                None => respond(StatusCode::OK, "text/plain", "ok\n"),
                Some(why) => respond(StatusCode::SERVICE_UNAVAILABLE, "text/plain", format!("{why}\n")),
            }),
            (Method::GET, ["metrics"]) => {
                Ok(respond(StatusCode::OK, "text/plain; version=0.0.4", shell.core.borrow().metrics()))
            }
            (Method::GET, ["v1", "status"]) => Ok(json(StatusCode::OK, &shell.core.borrow().status())),
            (Method::GET, ["v1", "ues"]) => {
                let mut from = None;
                let mut limit = PAGE;
                for parameter in uri.query().unwrap_or("").split('&').filter(|parameter| !parameter.is_empty()) {
                    match parameter.split_once('=') {
                        Some(("from", value)) => from = Some(imsi(value)?),
                        Some(("limit", value)) => {
                            limit = value
                                .parse()
                                .ok()
                                .filter(|n| (1..=PAGE).contains(n))
                                .ok_or_else(|| bad(format!("`limit` is 1 to {PAGE}")))?;
                        }
                        _ => return Err(bad("the parameters are `from` and `limit`")),
                    }
                }
                let mut page = ues(from, limit + 1).await;
                let next = page.split_off(page.len().min(limit)).first().map(|ue| ue.imsi);
                Ok(json(StatusCode::OK, &serde_json::json!({ "ues": page, "next": next })))
            }
            (Method::GET, ["v1", "ues", id]) => {
                let id = imsi(id)?;
                ues(Some(id), 1)
                    .await
                    .first()
                    .filter(|ue| ue.imsi == id)
                    .map_or_else(|| done(None, "UE"), |ue| Ok(json(StatusCode::OK, ue)))
            }
            (Method::DELETE, ["v1", "ues", id]) => {
                let id = imsi(id)?;
                done(shell.ask(|reply| Command::Deregister(id, reply)).await, "UE")
            }
            (Method::DELETE, ["v1", "ues", id, "sessions", session]) => {
                let id = imsi(id)?;
                let session = session.parse().map_err(|_| bad("a session's number is 1 to 15"))?;
                done(shell.ask(|reply| Command::ReleaseSession(id, session, reply)).await, "session")
            }
            (Method::GET, ["v1", "slices"]) => slices(),
            (Method::POST, ["v1", "slices", slice, action]) => {
                let order = match *action {
                    "replace" => {
                        let body = Limited::new(request.into_body(), MAX_BODY).collect().await.map_err(bad)?.to_bytes();
                        SliceOrder::Replace(
                            serde_json::from_str::<Replacement>(&text::decode(&body)).map_err(bad)?.alternative,
                        )
                    }
                    "retire" => SliceOrder::Retire,
                    "restore" => SliceOrder::Restore,
                    _ => return done(None, "route"),
                };
                let slice = slice.parse().map_err(bad)?;
                shell.ask(|reply| Command::Slice(slice, order, reply)).await.transpose().map_err(bad)?;
                slices()
            }
            (Method::GET, ["v1", "flows"]) => Ok(json(StatusCode::OK, &shell.core.borrow().flows())),
            (Method::PUT, ["v1", "flows", name]) => {
                let body = Limited::new(request.into_body(), MAX_BODY).collect().await.map_err(bad)?.to_bytes();
                let flow = serde_json::from_str(&text::decode(&body)).map_err(bad)?;
                let outcome = shell.ask(|reply| Command::SetFlow((*name).into(), flow, reply)).await;
                done(outcome.transpose().map_err(bad)?.map(|()| true), "flow")
            }
            (Method::DELETE, ["v1", "flows", name]) => {
                done(shell.ask(|reply| Command::RemoveFlow((*name).into(), reply)).await, "flow")
            }
            _ => done(None, "route"),
        }
    }
}
