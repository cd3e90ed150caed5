//! One run, which depends only on its seed and its number of processes.

use super::{
    execution::Execution,
    failure::Failure,
    hostile, inputs,
    oracle::{Key, Oracle},
    report::Bounds,
    sizes::Size,
};
use crate::{
    Config, MemberId, ProcessId,
    algorithm::StepInput,
    sim::{
        cluster::Cluster, failure_pattern::FailurePattern, lockstep::Lockstep, random,
        violation::Checked,
    },
};

/// One run in so many is under the wrapper.
const WRAPPED_ONE_IN: u8 = 50;

pub(super) async fn run(oracle: &Oracle, seed: u64, size: Size) -> Result<Bounds, Box<Failure>> {
    let mut random = random(seed);
    if random.u8(..WRAPPED_ONE_IN) == 0 {
        return wrapped(oracle, seed, size, random).await.map(|()| Bounds::default());
    }
    let inputs = inputs::draw(size.process_count, &mut random);
    let mut run = Execution::new(oracle, size.max_faulty, &inputs);
    match hostile::play(&mut run, random).await {
        Ok(()) => Ok(run.bounds),
        Err(violation) => Err(run.into_failure(violation).into()),
    }
}

/// A run of real members in the lossy lock-step model.
async fn wrapped(
    oracle: &Oracle,
    seed: u64,
    Size { process_count, max_faulty }: Size,
    mut random: fastrand::Rng,
) -> Result<(), Box<Failure>> {
    let mut pattern = FailurePattern::lossy(process_count, &mut random);
    let config = Config::new(MemberId(1), process_count, max_faulty, seed);
    let mut run = Box::new(Lockstep::new(Cluster::new(config, random, None), true));
    let mut failed: Option<StepInput> = None;
    let outcome: Checked = async {
        while let Some(inputs) = run.advance(&mut pattern, u64::MAX)? {
            let mut outputs = Vec::new();
            for input in inputs {
                let answer = oracle.step(Key::of(&input), || input.clone()).await;
                outputs.push(answer.inspect_err(|_| failed = Some(input))?.step.output.clone());
            }
            run.resume(outputs)?;
        }
        Ok(())
    }
    .await;
    outcome.map_err(|violation| {
        let history = run.cluster.auditor.instances.values().next();
        let steps = history.map_or(Vec::new(), |history| history.steps.clone());
        let inputs = ProcessId::all(process_count).map(inputs::plain).collect();
        Failure { violation, inputs, steps, failed, ending: None }.into()
    })
}
