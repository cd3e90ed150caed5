//! `yolmt inspect`: the oldest open instances, or what each member knows of one name.

mod ask;
mod name;
mod oldest;
mod words;

use std::{io, process::ExitCode};

use yolmt_core::{Name, limits::MAX_NAME_BYTES};
use yolmt_proto::inspect::{
    InspectNameRequest, ListOpenInstancesRequest, inspect_service_client::InspectServiceClient,
};

use super::{connection::Common, exit::Usage, output::json_line};

#[derive(clap::Args)]
pub struct Args {
    /// The name of a decision, a key, a lock or a log [default: list the oldest open instances]
    name: Option<String>,
    /// List only the names that begin with this
    #[arg(long, conflicts_with = "name")]
    prefix: Option<String>,
    /// How many instances to list, up to 1000
    #[arg(long, value_name = "N", default_value_t = 20, conflicts_with = "name")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1000))]
    limit: u16,
    #[command(flatten)]
    common: Common,
}

pub fn run(Args { name, prefix, limit, common }: Args) -> anyhow::Result<ExitCode> {
    let (out, json) = (&mut io::stdout(), common.format.json);
    if let Some(name) = name {
        Name::new(&name).map_err(|error| Usage(format!("the name {error}")))?;
        let send = async |channel, it| InspectServiceClient::new(channel).inspect_name(it).await;
        let request = InspectNameRequest { name: name.clone() };
        let answers = ask::each_member(&common.connection, request, send, |it| &it.member)?;
        let report = name::Report::new(&name, &answers);
        if json { json_line(out, &report) } else { report.print(out) }?;
    } else {
        let request = ListOpenInstancesRequest { prefix: prefix.unwrap_or_default() };
        if request.prefix.len() > MAX_NAME_BYTES {
            return Err(Usage(format!("--prefix is longer than {MAX_NAME_BYTES} bytes")).into());
        }
        let send =
            async |channel, it| InspectServiceClient::new(channel).list_open_instances(it).await;
        let answers = ask::each_member(&common.connection, request, send, |it| &it.member)?;
        let report = oldest::Report::new(&answers, limit.into());
        if json { json_line(out, &report) } else { report.print(out) }?;
    }
    Ok(ExitCode::SUCCESS)
}
