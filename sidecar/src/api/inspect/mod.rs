//! `InspectService`. It never waits for a majority, since it is called when there is none.

mod convert;

use bytes::Bytes;
use tonic::Status;
use yolmt_core::{
    LogReadError, Member, Name, StoredLog,
    chain::{Chain, Kind},
    inspection::Inspection,
};
use yolmt_proto::inspect::{
    self, InspectNameRequest, InspectNameResponse, ListOpenInstancesRequest,
    ListOpenInstancesResponse,
};

use self::convert::Texts;
use super::{
    EncodedResponse, Request,
    backend::Backend,
    method::InspectMethod,
    status,
    wire::{self, decode},
};
use crate::access::Role;

const MAX_LISTED_INSTANCES: usize = 1000;

pub async fn handle(
    backend: &Backend,
    method: InspectMethod,
    request: Request,
) -> Result<EncodedResponse, Status> {
    let encoded = match method {
        InspectMethod::ListOpenInstances => list_open_instances(backend, request).await,
        InspectMethod::InspectName => inspect_name(backend, request).await,
    };
    encoded.map(EncodedResponse::Message)
}

async fn list_open_instances(backend: &Backend, request: Request) -> Result<Bytes, Status> {
    let ListOpenInstancesRequest { prefix } = decode(request.message)?;
    status::check_prefix(&prefix)?;
    let rights = request.permission.rights().clone();
    if !rights.overlap(&prefix) {
        request.permission.check(&prefix)?;
    }
    let is_wanted = move |name: &Name| name.starts_with(&prefix) && rights.role_for(name).is_some();
    let listed = backend.engine.look(move |member, _| {
        (answering(member), member.oldest_open(MAX_LISTED_INSTANCES, is_wanted))
    });
    let (member, (oldest, open_count)) = listed.await.map_err(status::of)?;
    let response = ListOpenInstancesResponse {
        member: Some(member),
        instances: oldest.iter().map(convert::open_instance).collect(),
        open_count: open_count as u64,
    };
    wire::encode(&response, &request.account, ())
}

async fn inspect_name(backend: &Backend, request: Request) -> Result<Bytes, Status> {
    let InspectNameRequest { name } = decode(request.message)?;
    let name =
        Name::new(&name).map_err(|error| Status::invalid_argument(format!("the name {error}")))?;
    request.permission.check(&name)?;
    let shows_values = request.permission.rights().role_for(&name) >= Some(Role::Admin);
    let seen = backend
        .engine
        .look(move |member, stored| (answering(member), each_kind(member, &name, stored)));
    let (member, inspections) = seen.await.map_err(status::of)?;
    let inspections = inspections.map_err(status::unreadable)?;

    let (mut texts, mut text_problem) = (Texts::new(), String::new());
    if shows_values {
        let blobs: Vec<_> = inspections.iter().flat_map(convert::blobs).collect();
        match backend.engine.describe(blobs.clone()).await {
            Ok(described) => {
                if described.contains(&None) {
                    text_problem = "the algorithm gives no text for a state or a message".into();
                }
                texts.extend(blobs.into_iter().zip(described));
            }
            Err(problem) => text_problem = problem,
        }
    }
    let converted = |it| convert::inspection(it, shows_values, &texts);
    let response = InspectNameResponse {
        member: Some(member),
        inspections: inspections.iter().map(converted).collect(),
        shows_values,
        text_problem,
    };
    wire::encode(&response, &request.account, ())
}

fn each_kind(
    member: &Member,
    name: &Name,
    stored: &dyn StoredLog,
) -> Result<Vec<Inspection>, LogReadError> {
    let of_chain = |kind| member.inspect_chain(&Chain::new(kind, name.clone()), stored);
    [member.inspect(name, stored)].into_iter().chain(Kind::ALL.map(of_chain)).collect()
}

fn answering(member: &Member) -> inspect::Member {
    inspect::Member {
        id: member.config().id.0,
        member_count: member.config().member_count,
        not_ready_reason: member.readiness().err().map(|it| it.to_string()).unwrap_or_default(),
    }
}
