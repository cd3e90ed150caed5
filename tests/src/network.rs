//! A loopback proxy on every link between members.
//!
//! Members talk TCP, which turns lost packets into late bytes. So a fault here holds bytes
//! back; it never drops some from the middle of a stream.

use std::collections::BTreeMap;
use std::future::pending;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{self, Runtime};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};

use crate::Cluster;
use crate::process::lock;

/// Linux's shortest retransmission time-out.
const RETRANSMISSION_TIMEOUT: Duration = Duration::from_millis(200);
const CHUNK_BYTES: usize = 64 << 10;
const CHUNKS_IN_FLIGHT: usize = 256;
const LINE_SLACK: Duration = Duration::from_millis(20);

/// What happens to traffic from one member to another.
#[derive(Debug, Clone, Copy, Default)]
struct Conditions {
    cut: bool,
    /// Holds only the connections that the sender opened, in both directions.
    firewalled: bool,
    delay: Duration,
    jitter: Duration,
    loss: f64,
    /// Each increase ends the connections that the sender has opened so far.
    resets: u64,
    /// Each increase silences them for ever.
    strandings: u64,
}

#[derive(Debug, Default)]
struct Direction {
    conditions: watch::Sender<Conditions>,
    connections: AtomicU64,
    bytes: AtomicU64,
    line: Mutex<Option<Arc<Line>>>,
}

/// One direction of a member's slow line, which its traffic with all peers shares.
#[derive(Debug)]
struct Line {
    bits_per_second: u64,
    free_at: Mutex<Instant>,
}

impl Line {
    /// Waits until `length` bytes have passed, after all that came before them.
    async fn pass(&self, length: usize) {
        let time = Duration::from_secs_f64(8.0 * length as f64 / self.bits_per_second as f64);
        let passed_at = {
            // A timer that fires late must not make the line slower than it is.
            let (mut free_at, earliest) = (lock(&self.free_at), Instant::now() - LINE_SLACK);
            *free_at = (*free_at).max(earliest) + time;
            *free_at
        };
        sleep_until(passed_at).await;
    }
}

/// The links of one cluster. All are healthy at first.
#[derive(Debug)]
pub struct Network {
    directions: BTreeMap<(u32, u32), Arc<Direction>>,
    /// A thread of its own keeps the links going while the test's thread is busy.
    runtime: Option<Runtime>,
}

impl Network {
    /// Routes the members' links through proxies, from their next start on.
    pub fn install(cluster: &Cluster) -> Network {
        let runtime = runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.expect("a runtime for the proxies");
        let ids = || 1..=cluster.size();
        let directions: BTreeMap<_, Arc<Direction>> = ids()
            .flat_map(|from| ids().map(move |to| ((from, to), Arc::default())))
            .filter(|((from, to), _)| from != to)
            .collect();
        for from in cluster.members() {
            let list = cluster.member_list(|to| {
                if to.id() == from.id() {
                    return to.peer_address();
                }
                let address = cluster.host().address();
                let proxy = Proxy {
                    target: to.peer_address(),
                    forth: directions[&(from.id(), to.id())].clone(),
                    back: directions[&(to.id(), from.id())].clone(),
                };
                runtime.spawn(proxy.serve(std::net::TcpListener::bind(address).expect("bind")));
                address.to_string()
            });
            from.set_flag("--members", list);
        }
        Network { directions, runtime: Some(runtime) }
    }

    /// Installs the proxies and starts the cluster.
    pub async fn start(cluster: &Cluster) -> Network {
        let network = Self::install(cluster);
        cluster.start_all().await;
        network
    }

    /// Silently holds back every byte from one member to another, on any connection.
    pub fn cut_one_way(&self, from: u32, to: u32) {
        self.directions[&(from, to)].conditions.send_modify(|conditions| conditions.cut = true);
    }

    /// Silences the connections that `from` opens to `to`, and not those that `to` opens.
    pub fn firewall(&self, from: u32, to: u32) {
        let conditions = &self.directions[&(from, to)].conditions;
        conditions.send_modify(|conditions| conditions.firewalled = true);
    }

    /// Cuts both directions between every member of one side and every member of the other.
    pub fn partition(&self, side: &[u32], other_side: &[u32]) {
        for &one in side {
            for &other in other_side {
                self.cut_one_way(one, other);
                self.cut_one_way(other, one);
            }
        }
    }

    /// Delays every direction by `delay`, plus or minus up to `jitter`.
    pub fn delay(&self, delay: Duration, jitter: Duration) {
        self.change_all(|conditions| (conditions.delay, conditions.jitter) = (delay, jitter));
    }

    /// Models packet loss as TCP shows it: each transmission fails with this probability,
    /// and stalls its stream for a retransmission time-out that doubles with each failure.
    pub fn lose(&self, probability: f64) {
        self.change_all(|conditions| conditions.loss = probability);
    }

    /// Puts a member behind a line of this speed in each direction.
    pub fn throttle(&self, member: u32, bits_per_second: u64) {
        let line = || Arc::new(Line { bits_per_second, free_at: Mutex::new(Instant::now()) });
        let (up, down) = (line(), line());
        for (&(from, to), direction) in &self.directions {
            if from == member || to == member {
                *lock(&direction.line) = Some(Arc::clone(if from == member { &up } else { &down }));
            }
        }
    }

    /// How many bytes have gone to and from a member.
    pub fn bytes(&self, member: u32) -> u64 {
        let own = self.directions.iter().filter(|((from, to), _)| [*from, *to].contains(&member));
        own.map(|(_, direction)| direction.bytes.load(Ordering::Relaxed)).sum()
    }

    /// Closes every open connection, and drops the bytes that are on their way.
    pub fn reset_connections(&self) {
        self.change_all(|conditions| conditions.resets += 1);
    }

    /// Leaves every open connection half-open: it carries nothing more, and neither end is told,
    /// not even when the other closes it. New connections work.
    pub fn strand_connections(&self) {
        self.change_all(|conditions| conditions.strandings += 1);
    }

    /// Ends all cuts, delay and loss. Bytes that were held back arrive late.
    pub fn heal(&self) {
        self.change_all(|conditions| {
            let Conditions { resets, strandings, .. } = *conditions;
            *conditions = Conditions { resets, strandings, ..Conditions::default() };
        });
    }

    /// How many connections `from` has opened to `to`.
    pub fn connections(&self, from: u32, to: u32) -> u64 {
        self.directions[&(from, to)].connections.load(Ordering::Relaxed)
    }

    fn change_all(&self, change: impl Fn(&mut Conditions)) {
        self.directions.values().for_each(|direction| direction.conditions.send_modify(&change));
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// Carries the connections that one member opens to another.
#[derive(Clone)]
struct Proxy {
    target: String,
    forth: Arc<Direction>,
    back: Arc<Direction>,
}

impl Proxy {
    async fn serve(self, listener: std::net::TcpListener) {
        listener.set_nonblocking(true).expect("configure a listener");
        let listener = TcpListener::from_std(listener).expect("register a listener");
        while let Ok((caller, _)) = listener.accept().await {
            self.forth.connections.fetch_add(1, Ordering::Relaxed);
            tokio::spawn(self.clone().carry(caller));
        }
    }

    async fn carry(self, mut caller: TcpStream) -> io::Result<()> {
        let mut conditions = self.forth.conditions.subscribe();
        let first = *conditions.borrow();
        self.passable(&self.forth).await;
        let mut callee = TcpStream::connect(&self.target).await?;
        caller.set_nodelay(true)?;
        callee.set_nodelay(true)?;
        let (from_caller, to_caller) = caller.split();
        let (from_callee, to_callee) = callee.split();
        let ended =
            |now: &Conditions| now.resets > first.resets || now.strandings > first.strandings;
        tokio::select! {
            biased;
            _ = conditions.wait_for(ended) => {}
            result = self.pump(&self.forth, from_caller, to_callee) => return result,
            result = self.pump(&self.back, from_callee, to_caller) => return result,
        }
        if conditions.borrow().strandings > first.strandings {
            pending::<()>().await;
        }
        Ok(())
    }

    /// Copies one direction of a connection until it ends. The end travels like data.
    async fn pump(
        &self,
        direction: &Direction,
        mut source: ReadHalf<'_>,
        mut sink: WriteHalf<'_>,
    ) -> io::Result<()> {
        let (wire, mut arrivals) = mpsc::channel(CHUNKS_IN_FLIGHT);
        let send = async move {
            let mut buffer = vec![0; CHUNK_BYTES];
            while let Ok(length @ 1..) = source.read(&mut buffer).await {
                let Conditions { delay, jitter, loss, .. } = *direction.conditions.borrow();
                let mut timeout = RETRANSMISSION_TIMEOUT;
                while fastrand::f64() < loss {
                    sleep(timeout).await;
                    timeout *= 2;
                }
                let line = lock(&direction.line).clone();
                if let Some(line) = line {
                    line.pass(length).await;
                }
                direction.bytes.fetch_add(length as u64, Ordering::Relaxed);
                let travel = (delay + jitter.mul_f64(2.0 * fastrand::f64())).saturating_sub(jitter);
                let _ = wire.send((Instant::now() + travel, buffer[..length].to_vec())).await;
            }
            Ok(())
        };
        let deliver = async {
            while let Some((due, chunk)) = arrivals.recv().await {
                if due > Instant::now() {
                    sleep_until(due).await;
                }
                self.passable(direction).await;
                sink.write_all(&chunk).await?;
            }
            self.passable(direction).await;
            Ok(())
        };
        tokio::try_join!(send, deliver).map(|_| ())
    }

    async fn passable(&self, direction: &Direction) {
        let _ = self.forth.conditions.subscribe().wait_for(|now| !now.firewalled).await;
        let _ = direction.conditions.subscribe().wait_for(|now| !now.cut).await;
    }
}
