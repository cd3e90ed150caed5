//! Takes many steps in few calls, so that one bad input does not stop the others.
//!
//! After any failed call, `Describe` on the same connection tells a bad input from a dead server.
//!
//! | the batch | the server | what follows |
//! | --- | --- | --- |
//! | fails, or has the wrong count | lives | halves are tried until the culprits stand alone |
//! | hangs | lives | each input is tried alone, and waited for only briefly |
//! | fails or hangs | is gone | an error; when it is back, each input is tried alone |
//!
//! Halving would cost a time-out or a restart at each level in the last two cases. Known culprits
//! travel alone from then on, and those that hang or kill wait between tries.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;
use yolmt_core::algorithm::{MalformedOutput, StepFailure, StepInput, StepResult};
use yolmt_proto::v1;

use super::{
    MAX_BATCH_BYTES, MAX_REPLY_BYTES, RemoteAlgorithm, RemoteError,
    connection::{CallFailure, Connection},
    convert,
    quarantine::{Fingerprint, Treatment},
};

/// Bounds how many inputs one bad input puts in doubt.
const MAX_BATCH_INPUTS: usize = 1024;

/// An input that is tried alone is waited for this fraction of the time-out, and this many such
/// waits may expire before the remaining ones are put off.
const PATIENCE_SHARES: u32 = 10;

/// How long an input first waits after it ended the server.
const FIRST_COOLDOWN: Duration = Duration::from_secs(1);

/// How much of an algorithm's error text is shown, where it is shown at all.
const MAX_ERROR_CHARS: usize = 500;

/// One call of [`RemoteAlgorithm::step`]. Inputs are known by their index.
pub(super) struct Stepping<'a> {
    remote: &'a RemoteAlgorithm,
    connection: Arc<Connection>,
    inputs: &'a [StepInput],
    results: Vec<Option<StepResult>>,
    alone: Vec<usize>,
}

impl<'a> Stepping<'a> {
    pub async fn run(
        remote: &'a RemoteAlgorithm,
        connection: Arc<Connection>,
        inputs: &'a [StepInput],
    ) -> Result<Vec<StepResult>, RemoteError> {
        let results = vec![None; inputs.len()];
        let mut stepping = Self { remote, connection, inputs, results, alone: Vec::new() };
        for batch in stepping.plan() {
            stepping.run_batch(&batch).await?;
        }
        let mut expired_waits = 0;
        for index in std::mem::take(&mut stepping.alone) {
            if expired_waits < PATIENCE_SHARES && !stepping.run_alone(index).await? {
                expired_waits += 1;
            }
        }
        let put_off = || Err(StepFailure::Failed("too many steps hang to try this one now".into()));
        let results: Vec<StepResult> =
            stepping.results.into_iter().map(|result| result.unwrap_or_else(put_off)).collect();
        for (input, _) in inputs.iter().zip(&results).filter(|(_, result)| result.is_err()) {
            remote.quarantine().reported(input);
        }
        Ok(results)
    }

    /// Sets known culprits aside, and splits the rest into batches.
    fn plan(&mut self) -> Vec<Vec<usize>> {
        let quarantine = self.remote.quarantine();
        let (mut batches, mut batch, mut bytes) = (Vec::new(), Vec::new(), 0);
        for (index, input) in self.inputs.iter().enumerate() {
            match quarantine.treatment(input) {
                Treatment::CoolingDown(failure) => self.results[index] = Some(Err(failure)),
                Treatment::Alone => self.alone.push(index),
                Treatment::Batched => {
                    bytes += input.size_bytes();
                    if bytes > MAX_BATCH_BYTES || batch.len() == MAX_BATCH_INPUTS {
                        batches.push(std::mem::take(&mut batch));
                        bytes = input.size_bytes();
                    }
                    batch.push(index);
                }
            }
        }
        batches.push(batch);
        batches.retain(|batch| !batch.is_empty());
        batches
    }

    async fn run_batch(&mut self, batch: &[usize]) -> Result<(), RemoteError> {
        let inputs = self.inputs;
        let mut parts = vec![batch];
        while let Some(part) = parts.pop() {
            let members = || part.iter().map(|&index| &inputs[index]);
            let isolate = || members().for_each(|input| self.remote.quarantine().isolate(input));
            let failure = match self.connection.step(members()).await {
                Ok(outputs) if outputs.len() == part.len() => {
                    for (&index, output) in part.iter().zip(outputs) {
                        self.results[index] = Some(checked(&inputs[index], output));
                    }
                    continue;
                }
                Ok(outputs) => wrong_count(part.len(), outputs.len()),
                Err(failure) => {
                    self.probe().await.inspect_err(|_| isolate())?;
                    if matches!(failure, CallFailure::TimedOut) {
                        isolate();
                        self.alone.extend(part);
                        continue;
                    }
                    self.explain(failure)
                }
            };
            if let [index] = *part {
                isolate();
                self.results[index] = Some(Err(failure));
            } else {
                let (front, back) = part.split_at(part.len() / 2);
                parts.extend([back, front]);
            }
        }
        Ok(())
    }

    /// Returns whether the call ended while we waited.
    async fn run_alone(&mut self, index: usize) -> Result<bool, RemoteError> {
        let input = &self.inputs[index];
        // An equal input may have been convicted since the plan was made.
        if let Treatment::CoolingDown(failure) = self.remote.quarantine().treatment(input) {
            self.results[index] = Some(Err(failure));
            return Ok(true);
        }
        // The call outlives our wait, so that an input that is only slow is released in the end.
        let (remote, connection, owned) =
            (self.remote.clone(), self.connection.clone(), input.clone());
        let call = tokio::spawn(async move {
            let reply = connection.step([&owned].into_iter()).await;
            if reply.as_ref().is_ok_and(|outputs| outputs.len() == 1) {
                remote.quarantine().release(Fingerprint::of(&owned));
            }
            reply
        });
        let limit = self.remote.shared.timeout;
        let reply = match timeout(limit / PATIENCE_SHARES, call).await {
            Ok(joined) => joined.unwrap_or(Err(CallFailure::Broken)),
            Err(_) => Err(CallFailure::TimedOut),
        };
        let hung = matches!(reply, Err(CallFailure::TimedOut));
        self.results[index] = Some(match reply.map(<[_; 1]>::try_from) {
            Ok(Ok([output])) => checked(input, output),
            Ok(Err(outputs)) => Err(wrong_count(1, outputs.len())),
            Err(failure) => {
                let failure = self.explain(failure);
                if hung {
                    self.remote.quarantine().convict(input, failure.clone(), limit);
                }
                if let Err(gone) = self.probe().await {
                    if !hung {
                        let died = StepFailure::Failed("its server died on this step".into());
                        self.remote.quarantine().convict(input, died, FIRST_COOLDOWN);
                    }
                    return Err(gone);
                }
                Err(failure)
            }
        });
        Ok(!hung)
    }

    async fn probe(&self) -> Result<(), RemoteError> {
        let description = self.remote.ask(&self.connection, self.inputs[0].process_count).await?;
        self.remote.require_pinned(&description)
    }

    fn explain(&self, failure: CallFailure) -> StepFailure {
        StepFailure::Failed(match failure {
            CallFailure::TooLarge(size) => {
                let (what, limit) = ("size in bytes", MAX_REPLY_BYTES);
                return MalformedOutput::Oversized { what, size, limit }.into();
            }
            CallFailure::TimedOut => "it did not answer in time".into(),
            CallFailure::Broken => "it broke off the call".into(),
            CallFailure::Status(status) if self.remote.shows_error_text => {
                let text: String = status.message().chars().take(MAX_ERROR_CHARS).collect();
                format!("status {:?}: {text:?}", status.code())
            }
            CallFailure::Status(status) => {
                format!("status {:?}; its own log may say more", status.code())
            }
        })
    }
}

fn checked(input: &StepInput, output: v1::StepOutput) -> StepResult {
    let output = convert::output_from_proto(output);
    output.validate(input.process_count)?;
    Ok(output)
}

fn wrong_count(inputs: usize, outputs: usize) -> StepFailure {
    MalformedOutput::WrongCount { inputs, outputs }.into()
}
