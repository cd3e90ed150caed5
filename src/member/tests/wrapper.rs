//! Section 4 of the paper, and the design's corrections to it.

use super::*;
use crate::algorithm::{Description, Envelope, Origin, StepInput, StepOutput, StepResult};

/// Process 1 sends "m1" to process 2 when it starts, and "m2" once it suspects anyone.
struct TwoMessages;

impl Algorithm for TwoMessages {
    fn describe(&self, _: u32) -> Description {
        Description { name: "two-messages".into(), version: 1, max_faulty: 1 }
    }

    fn step(&self, input: &StepInput) -> StepResult {
        let sent = match &input.from {
            Origin::Proposal(_) => "m1",
            Origin::State(state) if state == "m1" && !input.suspects.is_empty() => "m2",
            Origin::State(state) => {
                return Ok(StepOutput { state: state.clone(), round: 1, ..StepOutput::default() });
            }
        };
        let message = (input.process == ProcessId(1))
            .then(|| Envelope { peer: ProcessId(2), payload: sent.into() });
        Ok(StepOutput {
            state: sent.into(),
            sends: message.into_iter().collect(),
            round: 1,
            ..StepOutput::default()
        })
    }
}

/// Member 1 sends m1, pushes m2 before m1's acknowledgement arrives, and pops m2 once that is
/// acknowledged. Returns what member 2's algorithm received when m1 has come to the top again.
fn received_in_the_appendix_trace(configure: fn(&mut Config)) -> Vec<String> {
    let mut cluster = Cluster::with(3, &TwoMessages, configure);
    // The auditor would stop the run at the second delivery.
    cluster.stop_checking();
    let instance = cluster.name_led_by(1, "x");
    cluster.propose(1, &instance, "v");
    let step = |cluster: &mut Cluster, links: &[(u32, u32)]| {
        for id in 1..=3 {
            cluster.member(id).handle_tick();
            cluster.work(id);
        }
        for (from, to) in [(1, 2), (2, 1)] {
            let frame = cluster.frame(from, to).unwrap();
            if links.contains(&(from, to)) {
                cluster.deliver(from, to, frame);
            }
        }
    };
    step(&mut cluster, &[(1, 2)]);
    // Member 2 has m1, and its acknowledgement is lost. Member 1 suspects it and pushes m2.
    step(&mut cluster, &[(1, 2)]);
    (0..4).for_each(|_| step(&mut cluster, &[(2, 1), (1, 2)]));
    let mut sent = cluster.lines(&["member 2 hears member 1"]);
    sent.iter_mut().for_each(|line| *line = line.split(['[', ']']).nth(1).unwrap().to_owned());
    sent.dedup();
    assert_eq!(sent, ["1", "2", "1"]);
    let received = cluster.lines(&["p2 receives"]);
    received.iter().map(|line| line.split('"').nth(3).unwrap().to_owned()).collect()
}

#[test]
fn a_message_that_returns_to_the_top_is_not_delivered_twice() {
    assert_eq!(
        received_in_the_appendix_trace(|config| config.pacing = Pacing::Lockstep),
        ["m1", "m2"]
    );
}

#[test]
fn the_papers_last_message_rule_delivers_it_twice() {
    let configure = |config: &mut Config| {
        (config.pacing, config.planted) = (Pacing::Lockstep, Some(Fault::LastMessageRule))
    };
    assert_eq!(received_in_the_appendix_trace(configure), ["m1", "m2", "m1"]);
}

#[test]
fn an_eager_resend_carries_the_whole_buffer_newest_first() {
    let mut cluster = Cluster::with(3, &TwoMessages, |_| {});
    cluster.cuts.push((1, 2));
    cluster.propose(1, &cluster.name_led_by(1, "x"), "v");
    cluster.settle();
    cluster.kill(3);
    cluster.settle();
    cluster.cuts.clear();
    cluster.restart(1);
    cluster.run(60);
    let frames = cluster.lines(&["member 2 hears member 1"]);
    assert!(frames.iter().any(|line| line.contains("messages [2, 1]")), "{frames:?}");
    assert_eq!(cluster.member(1).status().peers[0].buffered_messages, 0);
}

#[test]
fn what_a_connected_peer_leaves_unanswered_is_sent_again_a_little_at_a_time() {
    let mut cluster = Cluster::new(2);
    let calls: Vec<_> = (0..200)
        .map(|index| cluster.propose(1, &cluster.name_led_by(1, &format!("{index}/")), "v"))
        .collect();
    cluster.work(1);
    assert_eq!(cluster.frame(1, 2).unwrap().frame.body.parcels.len(), 200);
    let answered = |cluster: &Cluster| calls.iter().filter_map(|call| cluster.reply(*call)).count();
    // The wait begins once the peer has echoed a later frame, which takes two ticks.
    let ticks = cluster.member(1).config().resend_after_ticks as u32;
    cluster.run(ticks + 1);
    assert_eq!(answered(&cluster), 0);
    cluster.run(1);
    assert_eq!(answered(&cluster), crate::parts::Transmitter::MAX_RESENDS_PER_TICK);
    cluster.run(20);
    assert_eq!(answered(&cluster), 200);
}

#[test]
fn a_decision_takes_two_syncs_in_a_row() {
    let mut cluster = Cluster::new(3);
    let call = cluster.propose(1, &cluster.name_led_by(2, "x"), "v");
    cluster.settle();
    assert_eq!(cluster.reply(call), decided("v"));
    let events = cluster.lines(&["hears", "syncs", " ends:"]);
    let expected =
        ["member 2 hears", "member 2 syncs", "member 1 hears", "member 1 syncs", "request 1 ends"];
    assert_eq!(events.iter().map(|line| &line[..14]).collect::<Vec<_>>(), expected);
}

#[test]
fn nothing_of_a_step_leaves_before_its_sync() {
    let mut cluster = Cluster::new(3);
    cluster.hold_writes(2, true);
    let call = cluster.propose(1, &cluster.name_led_by(2, "x"), "v");
    cluster.run(4);
    assert_eq!(
        cluster.lines(&["hears", "syncs", " ends:"]),
        [r#"member 2 hears member 1: "x1" input awaited"#]
    );
    // Member 2 falls silent, and the others go on without it.
    cluster.run(10);
    assert_eq!(cluster.reply(call), decided("v"));
    assert_eq!(cluster.lines(&["hears member 2", "member 2 syncs"]), [""; 0]);
}

#[test]
fn an_idle_tick_takes_no_step_and_writes_nothing() {
    let mut cluster = Cluster::new(5);
    cluster.propose(1, &name("decided"), "v");
    cluster.run(5);
    (3..=5).for_each(|id| cluster.kill(id));
    cluster.propose(1, &name("stuck"), "v");
    cluster.run(50);
    cluster.forget();
    cluster.run(500);
    assert_eq!(cluster.lines(&["syncs", " in "]), [""; 0]);
    assert_eq!(cluster.member(2).status().open_instances, 1);
}

#[test]
fn a_learned_decision_is_passed_on() {
    let mut cluster = Cluster::new(3);
    cluster.kill(3);
    cluster.propose(1, &name("x"), "v");
    cluster.run(5);
    cluster.kill(1);
    cluster.restart(2);
    cluster.restart(3);
    cluster.run(5);
    assert_eq!(cluster.store(3).decisions()[&name("x")], "v");
}

#[test]
fn an_absent_peer_costs_no_memory() {
    let mut cluster =
        Cluster::with(3, built_in("indulgent").unwrap(), |config| config.recent_bytes = 10_000);
    cluster.kill(3);
    for index in 0..2000 {
        cluster.propose(1, &name(&index.to_string()), "v");
        cluster.run(1);
    }
    let member = cluster.member(1);
    assert!(member.log.size_bytes() <= 10_000);
    assert!(member.transmitter.longest_queue() < 100);
    cluster.restart(3);
    cluster.run(10);
    assert_eq!(cluster.store(3).decisions().len(), 2000);
}

#[test]
fn two_different_decisions_halt_the_member() {
    let mut cluster = Cluster::new(3);
    cluster.propose(1, &name("x"), "v");
    cluster.run(5);
    cluster.stop_checking();
    cluster.member(2).handle_tick();
    let mut frame = cluster.frame(2, 1).unwrap();
    frame.frame.body.answers.push(EntryPayload::Decision { name: name("x"), value: "w".into() });
    cluster.deliver(2, 1, frame);
    assert_eq!(
        cluster.member(1).halted(),
        Some(&Halt::TwoDecisions { name: name("x"), peer: MemberId(2) })
    );
    let call = cluster.propose(1, &name("x"), "v");
    cluster.run(2);
    assert_eq!((cluster.reply(call), cluster.frame(1, 2)), (None, None));
}
