//! The API's routes, as `docs/operations.md` lists them.

use std::collections::HashMap;
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, Query as Parameters, State};
use axum::http::StatusCode;
use axum::routing::{delete, get, post};
use tokio::sync::oneshot;

use super::answers::{self, Query, Reply};
use crate::agent::Remote;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
const DEFAULT_PAGE: u32 = 100;
const MAX_PAGE: u32 = 1000;
const DEFAULT_DRAIN_SECONDS: u32 = 60;

type Answer = Result<Reply, Reply>;
type Named = Parameters<HashMap<String, String>>;

/// For anyone who reaches the API's address: it only reads.
pub fn public(agent: Remote) -> Router {
    let forbid =
        async || Reply::error(StatusCode::FORBIDDEN, "this call is served only on agent.sock in the state directory");
    let changing = Router::new()
        .route("/v1/trace/{session}", post(forbid))
        .route("/v1/trace", delete(forbid))
        .route("/v1/drain", post(forbid));
    with_reading(changing, agent)
}

/// For the control socket, which only the agent's own user can open.
pub fn private(agent: Remote) -> Router {
    let changing = Router::new()
        .route("/v1/trace/{session}", post(async |agent, Path(session)| ask(agent, Query::Trace(session)).await))
        .route("/v1/trace", delete(async |agent| ask(agent, Query::EndTrace).await))
        .route("/v1/drain", post(drain));
    with_reading(changing, agent)
}

fn with_reading(changing: Router<Remote>, agent: Remote) -> Router {
    let unknown = async || Reply::error(StatusCode::NOT_FOUND, "there is no such route");
    changing
        .route("/healthz", get(async |agent| ask(agent, Query::Health).await))
        .route("/readyz", get(async |agent| ask(agent, Query::Readiness).await))
        .route("/metrics", get(async |agent| ask(agent, Query::Metrics).await))
        .route("/v1/status", get(async |agent| ask(agent, Query::Status).await))
        .route("/v1/sessions", get(sessions))
        .route("/v1/sessions/{session}", get(async |agent, Path(session)| ask(agent, Query::Session(session)).await))
        .fallback(unknown)
        .method_not_allowed_fallback(unknown)
        .with_state(agent)
}

async fn sessions(agent: State<Remote>, parameters: Named) -> Answer {
    let after = number(&parameters, "after")?;
    let limit = number(&parameters, "limit")?.unwrap_or(DEFAULT_PAGE).clamp(1, MAX_PAGE);
    ask(agent, Query::Sessions { after, limit: limit as usize }).await
}

async fn drain(agent: State<Remote>, parameters: Named) -> Answer {
    let seconds = number(&parameters, "seconds")?.unwrap_or(DEFAULT_DRAIN_SECONDS);
    ask(agent, Query::Drain { seconds }).await
}

fn number(parameters: &Named, name: &str) -> Result<Option<u32>, Reply> {
    let parsed = parameters.get(name).map(|text| text.parse()).transpose();
    parsed.map_err(|_| Reply::error(StatusCode::BAD_REQUEST, &format!("{name} must be a number")))
}

/// Has the main loop answer.
async fn ask(State(agent): State<Remote>, query: Query) -> Answer {
    let (reply, replied) = oneshot::channel();
    // A call that finds no room is dropped with its end of the channel, which ends the wait.
    agent.call(|agent| drop(reply.send(answers::answer(agent, query))));

    let answer = tokio::time::timeout(ANSWER_TIMEOUT, replied).await.ok().and_then(Result::ok);
    answer.unwrap_or_else(|| Err(Reply::error(StatusCode::SERVICE_UNAVAILABLE, "the agent is busy")))
}
