// Turns successive snapshots into points to plot, and into a list of changes.

export const POLL_INTERVAL_MS = 1000;
export const WINDOW_MS = 120_000;
const MAX_POINTS = WINDOW_MS / POLL_INTERVAL_MS + 1;
const MAX_EVENTS = 20;

export class History {
  /** Oldest first. A point lacks the figures that were not measured. */
  points = [];
  events = [];
  /** The last snapshot, and when it came. */
  snapshot = null;
  heardAt = null;
  isUnreachable = false;

  /** Takes the result of a poll: a snapshot, or null if the member did not answer. */
  add(time, snapshot) {
    const events = snapshot ? this.#changesTo(snapshot) : this.#loss();
    this.events = [...this.events, ...events.map((it) => ({ time, ...it }))].slice(-MAX_EVENTS);

    const continues = snapshot && !this.isUnreachable && snapshot.run_id === this.snapshot?.run_id;
    const point = { time, isOutage: !snapshot, ...(continues && figures(this.snapshot, snapshot)) };
    const isShown = (it) => time - WINDOW_MS <= it.time && it.time <= time;
    this.points = [...this.points, point].filter(isShown).slice(-MAX_POINTS);

    this.isUnreachable = !snapshot;
    if (snapshot) [this.snapshot, this.heardAt] = [snapshot, time];
  }

  #loss() {
    if (!this.snapshot || this.isUnreachable) return [];
    const id = this.snapshot.member;
    return [{ tone: "unreachable", text: `Member ${id} is unreachable` }];
  }

  #changesTo(now) {
    const [before, id, events] = [this.snapshot, now.member, []];
    if (!before) return events;
    const hasRestarted = now.run_id !== before.run_id;
    if (hasRestarted || this.isUnreachable) {
      const text = `Member ${id} ${hasRestarted ? "has restarted" : "answers again"}`;
      events.push({ tone: "ready", text });
    }
    for (const { id: peer, state } of now.members) {
      const earlier = before.members.find((it) => it.id === peer)?.state;
      // A member that has just started has yet to hear its peers.
      if (peer === id || state === earlier || hasRestarted) continue;
      events.push({ tone: state, text: `Member ${peer} is ${state}` });
    }
    const reason = now.not_ready_reason;
    if (reason !== before.not_ready_reason) {
      const [tone, words] = reason === null ? ["ready", "ready"] : ["not-ready", "not ready"];
      events.push({ tone, text: `Member ${id} is ${words}`, reason });
    }
    return events;
  }
}

/** What happened between two snapshots of one run. */
function figures(before, now) {
  const seconds = now.uptime_seconds - before.uptime_seconds;
  if (seconds <= 0) return {};
  const latency = since(before.latency_seconds, now.latency_seconds);
  const rounds = since(before.rounds, now.rounds);
  return {
    decisions: (now.decisions - before.decisions) / seconds,
    versions: (now.versions - before.versions) / seconds,
    ...(latency.count && { median: quantile(latency, 0.5), p99: quantile(latency, 0.99) }),
    ...(rounds.count && { meanRounds: rounds.sum / rounds.count, mostRounds: quantile(rounds, 1) }),
  };
}

function since(before, now) {
  return {
    count: now.count - before.count,
    sum: now.sum - before.sum,
    buckets: now.buckets.map(([bound, count], index) => [bound, count - before.buckets[index][1]]),
  };
}

/** Interpolates within a bucket, as Prometheus does. */
function quantile({ count, buckets }, share) {
  const rank = share * count;
  let [lowerBound, below] = [0, 0];
  for (const [bound, upTo] of buckets) {
    if (upTo >= rank) return lowerBound + ((bound - lowerBound) * (rank - below)) / (upTo - below);
    [lowerBound, below] = [bound, upTo];
  }
  return lowerBound;
}
