//! Keys, locks and logs through the Rust client and the command line, against real members.

mod commands;
mod keys_and_logs;
mod lock_run;
mod locks;

use yolmt_client::Client;
use yolmt_tests::{Cluster, PATIENCE, Process, eventually};

fn client(cluster: &Cluster) -> Client {
    Client::new(cluster.endpoints()).unwrap().with_timeout(PATIENCE)
}

async fn wait_output(process: &Process, text: &str) {
    eventually(text, async || process.log().contains(text)).await;
}
