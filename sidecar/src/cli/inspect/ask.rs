//! Puts one question to every endpoint, and says who has not answered it.

use std::{collections::BTreeMap, time::Duration};

use anyhow::ensure;
use tonic::{Code, Request, Response, Status, transport::Channel};
use yolmt_client::{Client, Error};
use yolmt_proto::inspect::Member;

use crate::cli::{
    connection::Connection,
    output::id_list,
    status::{ask_each_endpoint, describe_failure},
};

/// Longer than a member waits for an algorithm that hangs.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// The answers by member, of which there is at least one.
pub struct Answers<T> {
    pub members: BTreeMap<u32, Answer<T>>,
    pub problems: Vec<String>,
}

pub struct Answer<T> {
    pub endpoint: String,
    pub response: T,
}

pub fn each_member<M: Clone, T, F: Future<Output = Result<Response<T>, Status>>>(
    connection: &Connection,
    message: M,
    send: impl Fn(Channel, Request<M>) -> F,
    member_of: fn(&T) -> &Option<Member>,
) -> anyhow::Result<Answers<T>> {
    let ask = async |address: &str, one: Client| {
        let mut answer = one.call_stub(message.clone(), &send).await;
        // A member that is not ready closes its connections, which a call may just run into.
        if matches!(answer, Err(Error::Unavailable(_))) {
            answer = one.call_stub(message.clone(), &send).await;
        }
        match answer {
            Ok(Ok(response)) => Ok(response),
            Ok(Err(status)) if status.code() == Code::Unimplemented => {
                Err(too_old(address, one).await)
            }
            Ok(Err(status)) => Err(format!("{address}: {}", status.message())),
            Err(error) => Err(describe_failure(address, &error)),
        }
    };
    let (mut members, mut problems, mut member_count) = (BTreeMap::new(), Vec::new(), 0);
    for (endpoint, answer) in ask_each_endpoint(connection, DEFAULT_TIMEOUT, ask)? {
        match answer.map(|response| (member_of(&response).clone().unwrap_or_default(), response)) {
            Ok((Member { id, .. }, _)) if members.contains_key(&id) => {}
            Ok((Member { id, member_count: count, not_ready_reason: reason }, response)) => {
                if !reason.is_empty() {
                    problems.push(format!("member {id} is not ready: {reason}"));
                }
                member_count = member_count.max(count);
                members.insert(id, Answer { endpoint, response });
            }
            Err(problem) => problems.push(problem),
        }
    }
    ensure!(!members.is_empty(), "no member can be inspected: {}", problems.join("; "));
    let missing: Vec<_> = (1..=member_count).filter(|id| !members.contains_key(id)).collect();
    if !missing.is_empty() {
        problems.push(format!("members that are not shown: {}", id_list(&missing)));
    }
    Ok(Answers { members, problems })
}

async fn too_old(address: &str, one: Client) -> String {
    match one.status().await {
        Ok(status) => format!(
            "{address}: member {} runs a release that cannot be inspected; upgrade it",
            status.member_id
        ),
        Err(error) => describe_failure(address, &error),
    }
}
