//! An algorithm as the command line names it: a built-in one, or one behind a URL.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, bail};
use tokio::runtime::{Builder, Runtime};
use yolmt_core::{
    algorithm::{Algorithm, BUILT_IN_NAMES, Blob, Description, StepInput, StepResult, built_in},
    sim::Subject,
};

use crate::{
    remote::{Address, RemoteAlgorithm, RemoteError},
    serve::units,
};

#[derive(Clone)]
pub enum Choice {
    BuiltIn(&'static dyn Algorithm),
    Remote(Address),
}

impl Choice {
    pub fn parse(text: &str) -> Result<Self, String> {
        match built_in(&text.trim().to_ascii_lowercase()) {
            Some(algorithm) => Ok(Self::BuiltIn(algorithm)),
            None if text.contains([':', '/']) => {
                text.parse().map(Self::Remote).map_err(|cause| format!("bad URL: {cause}"))
            }
            None => Err(format!(
                "it is neither a URL nor a built-in algorithm ({})",
                BUILT_IN_NAMES.join(", ")
            )),
        }
    }
}

/// How to reach an algorithm that is given by its URL.
#[derive(clap::Args)]
pub struct RemoteArgs {
    /// How long an algorithm behind a URL may take to answer one call
    #[arg(long, default_value = "5s", value_parser = units::any_duration)]
    timeout: Duration,
    /// The authorities (PEM) that vouch for an https server
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// A certificate (PEM) to show to the server
    #[arg(long, value_name = "FILE", requires_all = ["ca_file", "key_file"])]
    cert_file: Option<PathBuf>,
    /// The key (PEM) of that certificate
    #[arg(long, value_name = "FILE", requires = "cert_file")]
    key_file: Option<PathBuf>,
}

impl RemoteArgs {
    /// Refuses TLS options that none of the URLs would use, lest plain text be taken for TLS.
    pub fn require_use(&self, choices: &[Choice]) -> anyhow::Result<()> {
        let is_remote = |choice| matches!(choice, &Choice::Remote(_));
        let is_https = |choice| matches!(choice, &Choice::Remote(Address::Https(_)));
        if self.ca_file.is_some() && choices.iter().any(is_remote) && !choices.iter().any(is_https)
        {
            bail!("--ca-file needs an https URL");
        }
        Ok(())
    }

    pub fn connect(&self, address: &Address) -> anyhow::Result<Blocking> {
        let tls = match address {
            Address::Https(_) => {
                let ca = self.ca_file.as_deref().context("an https URL needs --ca-file")?;
                let identity = self.cert_file.as_deref().zip(self.key_file.as_deref());
                Some(crate::access::algorithm_connector(ca, identity)?)
            }
            _ => None,
        };
        Ok(Blocking {
            remote: RemoteAlgorithm::new(address.clone(), self.timeout, tls)?.showing_error_text(),
            runtime: Builder::new_current_thread().enable_all().build()?,
        })
    }
}

/// A remote algorithm for the checker and the simulator, which do no I/O of their own.
pub struct Blocking {
    remote: RemoteAlgorithm,
    runtime: Runtime,
}

impl Subject for Blocking {
    type Error = RemoteError;

    fn describe(&mut self, process_count: u32) -> Result<Description, RemoteError> {
        self.runtime.block_on(self.remote.describe(process_count))
    }

    fn step(&mut self, inputs: &[StepInput]) -> Result<Vec<StepResult>, RemoteError> {
        self.runtime.block_on(self.remote.step(inputs))
    }

    fn to_text(&mut self, count: u32, blobs: &[Blob]) -> Result<Vec<Option<String>>, RemoteError> {
        self.runtime.block_on(self.remote.to_text(count, blobs))
    }
}
