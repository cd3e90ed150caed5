//! Bugs for the simulator to find.

/// The bugs that test builds can plant in the wrapper, to show that the checks can fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fault {
    /// A step's messages leave before its write.
    SendBeforeSync,
    /// A step's acknowledgement leaves before its write.
    AcknowledgeBeforeSync,
    /// Only the last message of each peer is remembered, as in the paper's appendix.
    LastMessageRule,
    /// A decision that was learned from a peer is not passed on.
    NoRelay,
    /// A message loses its timer if an older one is acknowledged just as that is to be resent.
    DropsResendTimer,
    /// A newcomer is welcomed while instances that its former directory voted in are open.
    WelcomeEarly,
    /// A member that reaches only a part of a working quorum is trusted and listened to.
    NoCliques,
    /// A member does not tell its peers of an instance whose steps fail.
    HidesFailures,
    /// A retirement is confirmed by a majority, however few members can decide.
    RetireByMajority,
    /// Frames count from any process that runs on a peer's directory, or on a copy of it.
    HeedsCopies,
    /// A source's cursors are taken over before its own log has been copied.
    AdoptsCursorsEarly,
    /// A listing is taken to hold all that clients were shown as soon as it holds the synced log.
    ForgetsShownDecisions,
    /// A member makes an identity for the cluster without hearing that its peers have none.
    NamesClusterAlone,
    /// A version is proposed from a head that is on no disk, and leaves before its sync.
    BuildsOnUnsyncedHead,
    /// A member votes in a version without holding the one before.
    SkipsVersions,
    /// A read of a chain believes the first word of each member for ever.
    ReadsAskOnce,
    /// A read of a chain is answered from the local head alone.
    AnswersFromLocalHead,
    /// A comparison fails because of the local head alone.
    ComparesWithLocalHead,
    /// A member that learns a later head takes its commands to have lost in the versions between.
    TakesSkippedVersionsForLost,
    /// A command is applied although a receipt of it is kept.
    IgnoresReceipts,
    /// A command is applied although its receipt may have been dropped.
    AppliesLateCommands,
    /// A newcomer is welcomed without the heads that explain the gaps in the log.
    WelcomesBeforeSweptHeads,
    /// A TTL is counted in ticks.
    CountsTicks,
    /// Every version of a lock starts its timer again, also one of a rival's failed attempt.
    RivalsRenew,
    /// Every outage gives a holder more time, not only the first since its renewal.
    RepeatsGrace,
    /// Members do not tell each other how long they have known of a renewal.
    KeepsTimersToItself,
}

/// The bug that is planted, if any. Outside test builds it has no size and holds none.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Planted(#[cfg(test)] pub Option<Fault>);

impl Planted {
    #[cfg(test)]
    pub fn has(self, fault: Fault) -> bool {
        self.0 == Some(fault)
    }

    #[cfg(not(test))]
    pub fn has(self, _: Fault) -> bool {
        false
    }
}
