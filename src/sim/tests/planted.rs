//! The checks can fail: each bug that is planted in the wrapper is caught, and for what it is.

use super::{simulation, subject};
use crate::{
    Fault,
    sim::{Model, Property},
};

/// What the quick share gives each model.
const RUNS: u64 = 6000;

fn assert_caught(fault: Fault, model: Model, property: Property, detail: &str) {
    let caught = (0..RUNS).find_map(|seed| {
        let (algorithm, member_count) = subject(seed);
        let simulation = simulation(algorithm, member_count, model);
        let mut cluster = simulation.cluster(seed, None);
        cluster.config.planted = Some(fault);
        let violation = simulation.run_in(cluster).err()?;
        (violation.property == property && violation.detail.contains(detail))
            .then_some((seed, violation))
    });
    let (seed, violation) = caught.unwrap_or_else(|| panic!("{RUNS} runs miss {fault:?}"));
    println!("{fault:?} in {model:?}, run {}: {violation}", seed + 1);
}

#[test]
fn send_before_sync() {
    assert_caught(Fault::SendBeforeSync, Model::Eager, Property::SyncBeforeEffect, "sends");
}

#[test]
fn acknowledge_before_sync() {
    let fault = Fault::AcknowledgeBeforeSync;
    assert_caught(fault, Model::Eager, Property::SyncBeforeEffect, "acknowledges");
}

#[test]
fn the_papers_last_message_rule() {
    for model in [Model::Lockstep, Model::Eager] {
        assert_caught(Fault::LastMessageRule, model, Property::ExactlyOnce, "more often");
    }
}

#[test]
fn no_relay_of_learned_decisions() {
    assert_caught(Fault::NoRelay, Model::Eager, Property::Termination, "never learns the decision");
}

#[test]
fn a_welcome_while_the_former_directorys_votes_count() {
    assert_caught(Fault::WelcomeEarly, Model::Eager, Property::LostDisks, "former directory");
}

#[test]
fn a_listing_that_does_not_wait_for_what_clients_have_seen() {
    assert_caught(
        Fault::ForgetsShownDecisions,
        Model::Eager,
        Property::Linearizability,
        "would not list",
    );
}

#[test]
fn frames_from_a_copy_of_a_live_directory() {
    assert_caught(Fault::HeedsCopies, Model::Eager, Property::LostDisks, "halts wrongly");
}

#[test]
fn cursors_taken_over_before_the_log_is_copied() {
    assert_caught(Fault::AdoptsCursorsEarly, Model::Eager, Property::Termination, "never learns");
}

#[test]
fn an_identity_of_the_cluster_that_a_member_makes_alone() {
    assert_caught(Fault::NamesClusterAlone, Model::Eager, Property::Agreement, "second identity");
}

#[test]
fn a_message_that_is_left_without_a_timer() {
    assert_caught(Fault::DropsResendTimer, Model::Eager, Property::ExactlyOnce, "never send again");
}
