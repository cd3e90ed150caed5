//! Makes a member's parts, hands each the others that it needs, and starts them.

use std::sync::{Arc, atomic::AtomicU64};

use tokio::sync::mpsc;
use yolmt_core::algorithm::Description;

use super::{
    AlgorithmSource, Engine, EngineConfig, EngineError, Handles,
    driver::{Calls, ChainCalls, Driver, DriverState, Outputs, Publisher, Stepper},
    inspector::Inspector,
    maintenance::Maintenance,
    progress::Progress,
    remote_steps::RemoteSteps,
    report::Reporter,
    supervisor::Supervisor,
    sweep_queue::SweepQueue,
    trial_values::TrialValues,
};
use crate::{
    clock::Clock,
    inbox::Inbox,
    local_member::LocalMember,
    metrics::Metrics,
    peer::{self, Dialer, Peers},
    storage::{DirectoryOwner, StorageError, Store},
};

/// The parts that wait for the algorithm to describe itself. Starting them uses it up.
struct Startup {
    config: EngineConfig,
    dialer: Arc<dyn Dialer>,
    metrics: Arc<Metrics>,
    store: Arc<Store>,
    local: Arc<LocalMember>,
    progress: Arc<Progress>,
    clock: Arc<Clock>,
    sweeps: Arc<SweepQueue>,
    peers: Arc<Peers>,
    driver: Arc<Driver>,
    maintenance: Maintenance,
    supervisor: Arc<Supervisor>,
}

impl Engine {
    /// Opens the data directory, and starts the threads, the ticks and the links to the peers.
    /// Call it inside the runtime.
    pub fn start(
        config: EngineConfig,
        dialer: Arc<dyn Dialer>,
        metrics: Arc<Metrics>,
    ) -> Result<Self, EngineError> {
        let (cluster, addresses) = (config.cluster.clone(), config.addresses.clone());
        let owner = DirectoryOwner {
            cluster: cluster.clone(),
            member: config.id.0,
            member_count: config.member_count(),
        };
        let store = Store::open(&config.data_dir, &owner);
        let store = Arc::new(store.map_err(EngineError::storage(&config.data_dir))?);
        let hard_state = store.hard_state().map_err(EngineError::storage(store.path()))?;
        let incarnation = getrandom::u64()
            .map_err(|error| EngineError::Internal(format!("no random seed: {error}")))?;
        let local = Arc::new(LocalMember::new(
            config.id,
            cluster,
            addresses,
            hard_state.identity,
            incarnation,
        ));
        local.set_joined(hard_state.joined);
        local.set_cluster_id(store.cluster_id().map_err(EngineError::storage(store.path()))?);

        let (inbox, sweeps) = (Arc::<Inbox>::default(), Arc::<SweepQueue>::default());
        let (progress, clock) =
            (Arc::new(Progress::new(hard_state.log_head)), Arc::new(Clock::new()));
        let supervisor = Arc::new(Supervisor::new(progress.clone(), inbox.clone(), sweeps.clone()));
        let (events, stopping) = (inbox.sender(), supervisor.stopping());
        let peers = Arc::new(Peers::new(
            local.clone(),
            events.clone(),
            clock.clone(),
            stopping.clone(),
            &metrics,
        ));
        let driver = Arc::new(Driver::new(inbox, store.clone(), metrics.clone(), config.busy_poll));
        let reporter = Reporter::install(
            &config,
            local.clone(),
            driver.clone(),
            progress.clone(),
            peers.clone(),
            &metrics,
        );
        let maintenance = Maintenance::new(
            store.clone(),
            sweeps.clone(),
            events.clone(),
            config.quota_bytes,
            metrics.database_size.clone(),
            stopping,
        );
        maintenance.start_checks(&supervisor)?;
        sweeps.push(store.sweeper().unswept().map_err(EngineError::storage(store.path()))?);
        sweeps.set_position(hard_state.last_retirement);

        let handles = Handles {
            local: local.clone(),
            events: events.clone(),
            last_call: AtomicU64::new(0),
            progress: progress.clone(),
            reader: store.reader(),
            store: store.clone(),
            peers: peers.clone(),
            reporter,
            inspector: Inspector::new(
                driver.clone(),
                config.algorithm.clone(),
                config.member_count(),
            ),
            supervisor: supervisor.clone(),
        };
        let startup = Startup {
            config,
            dialer,
            metrics,
            store,
            local,
            progress,
            clock,
            sweeps,
            peers,
            driver,
            maintenance,
            supervisor,
        };
        let member_count = startup.config.member_count();
        match &startup.config.algorithm {
            &AlgorithmSource::BuiltIn(algorithm) => {
                startup
                    .run_member(algorithm.describe(member_count), Stepper::BuiltIn(algorithm))?;
            }
            AlgorithmSource::Remote(remote) => {
                let is_up = startup.metrics.algorithm_up.clone();
                let steps = RemoteSteps::new(
                    remote.clone(),
                    member_count,
                    events,
                    is_up,
                    TrialValues::new(startup.store.reader(), startup.progress.durable_position()),
                );
                handles.supervisor.spawn_task(startup.run_with_remote(steps));
            }
        }
        Ok(Self(Arc::new(handles)))
    }
}

impl Startup {
    /// Starts the member once the algorithm has described itself, and then takes its steps.
    async fn run_with_remote(self, steps: RemoteSteps) {
        let description = steps.await_algorithm(None).await;
        let (sender, batches) = mpsc::unbounded_channel();
        let (supervisor, algorithm) = (self.supervisor.clone(), description.clone());
        let started = tokio::task::spawn_blocking(move || {
            self.run_member(algorithm, Stepper::Remote(sender))
        });
        match started.await.unwrap_or_else(|error| Err(EngineError::Internal(error.to_string()))) {
            Ok(()) => steps.run(&description, batches).await,
            Err(error) => supervisor.fail(error),
        }
    }

    /// Loads the member and starts all that runs it.
    fn run_member(self, algorithm: Description, stepper: Stepper) -> Result<(), EngineError> {
        let supervisor = &self.supervisor;
        let outputs = Outputs {
            stepper,
            steps: self.metrics.algorithm_steps.clone(),
            calls: Calls::new(self.progress.clone()),
            chain_calls: ChainCalls::new(self.progress.clone()),
            publisher: Publisher::new(
                self.local.clone(),
                self.progress,
                self.clock.clone(),
                self.sweeps,
                self.metrics.clone(),
                supervisor.stopping(),
            ),
            peers: self.peers.clone(),
        };
        let config = self.config.for_core(&algorithm, self.local.incarnation);
        let state =
            DriverState::load(&self.store, (config, self.config.for_chains()), &algorithm, outputs);
        self.driver.install(state.map_err(EngineError::storage(self.store.path()))?);
        self.local.set_algorithm(algorithm);
        self.metrics.algorithm_up.set(1);

        // While one driver thread syncs, the other computes the next step.
        for driver in [self.driver.clone(), self.driver.clone()] {
            supervisor.spawn_thread("yolmt-driver", move || driver.run_thread())?;
        }
        self.maintenance.start_upkeep(supervisor)?;
        let (driver, clock, period) = (self.driver.clone(), self.clock, self.config.tick_interval);
        supervisor.spawn_task(async move { clock.run(period, || driver.tick()).await });
        let driver = self.driver.clone();
        supervisor.spawn_task(async move { driver.run_task().await });
        let driver = self.driver;
        supervisor.spawn_task(async move { driver.run_busy_poller().await });
        for peer in self.local.peers() {
            let link = peer::keep_linked(self.peers.clone(), peer, self.dialer.clone());
            let (failing, path) = (supervisor.clone(), self.config.data_dir.clone());
            supervisor.spawn_task(async move {
                failing.fail(EngineError::Storage { path, cause: StorageError::Io(link.await) });
            });
        }
        Ok(())
    }
}
