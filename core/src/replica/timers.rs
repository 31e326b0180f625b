//! What a replica does as time passes.

use std::time::Duration;

use super::Replica;
use crate::cluster::bootstrap;
use crate::interface::{Event, Halt};
use crate::membership::Level;
use crate::state_machine::StateMachine;
use crate::types::Lan;

/// Timers run this often, and whenever a heartbeat arrives or the membership changes.
const TICK: Duration = Duration::from_millis(1);

/// A leader that waits this long for a decision doubts its links.
const DOUBT_AFTER: Duration = Duration::from_millis(500);

impl<M: StateMachine> Replica<M> {
    pub(super) fn tick(&mut self) {
        assert!(
            self.out.is_durable(self.incarnation_write),
            "a heartbeat names a durable incarnation"
        );
        self.tick_at = self.view.now + TICK;
        self.view.peers.expire(self.view.now, &mut self.out);
        if let Some(leader) = self.leader_watch.take_suspect(&self.view) {
            self.view.peers.reset(leader, &mut self.out);
        }
        self.probe();
        let voted = self.acceptor.vouches_for(self.applied.lowest_ballot());
        self.view.sync_mark.follow(self.applied.delivered(), voted, &self.out);
        self.view.compare_clocks(&mut self.out);
        if self.view.node_state.ready && self.view.membership.is_none() {
            self.join();
        }
        let decided = self.known_decided();
        let Self { view, out, applied, leadership, learner, .. } = self;
        if !self.acceptor.has_votes() && bootstrap::is_abandoned(view, applied) {
            return out.halt(Halt::Abandoned);
        }
        if let Err(halt) = self.audit.check(view) {
            return out.halt(halt);
        }
        if view.node_state.ready && !view.is_blocked() && !learner.is_full() {
            let lacks = |id| {
                self.pool.get(id).or(self.acceptor.batch(id)).is_none()
                    && !applied.origins().is_past(id)
            };
            let expecting = self.listener.is_expecting(view.now)
                || self.coordinator.relays.is_expecting(view.now);
            learner.chase(view, decided, expecting, lacks, out);
        }
        self.listener.tick(view, out);
        self.pace.update(view.now, applied.delivered(), decided);
        view.node_state.deaf = self.listener.deaf();
        view.node_state.cluster = self.acceptor.cluster().filter(|_| !view.is_blank());
        view.assess(decided - applied.delivered(), learner.behind_since(), out.syncing_since());
        leadership.tick(view, applied.delivered(), out);
        view.follow(leadership.term(view, out), out);
        self.leader_watch.follow(view);
        self.heartbeats.beat(view, applied, &self.audit, out);

        leadership.watch(view, out);
        self.ring.tick(view, learner.ballot(), learner.decided(), out);
        self.broadcaster.tick(view, out);
        self.coordinator.tick(view, out);
        self.changes.tick(view, out);
    }

    /// Tries the links that work may be stuck on: the leader's, or all once one has failed.
    fn probe(&mut self) {
        let Self { view, probes, .. } = self;
        let any_narrow = view.peers.all().any(|peer| !peer.narrow.is_empty());
        let all = any_narrow || self.leadership.waited(view.now) >= DOUBT_AFTER;
        if view.settings.level > Level::FIRST
            && (all || self.coordinator.is_overdue() || self.pace.is_late())
        {
            let leader = view.leader().filter(|_| !all);
            for peer in view.peers.all().filter(|it| leader.is_none_or(|node| node == it.node())) {
                for lan in Lan::all(view.settings.lans) {
                    probes.start(view.now, (peer.node(), lan), true);
                }
            }
        }
        probes.tick(view.now, &mut view.peers, &mut self.out);
    }

    /// Bootstraps a cluster, or takes up the one that the log and the peers agree on.
    fn join(&mut self) {
        let logged = self.applied.membership().map(|membership| membership.cluster);
        // A restored copy has a new nonce, so a log that names this member is its own cluster's.
        let named = self.applied.membership().is_some_and(|all| all.votes(self.view.me.member));
        if logged.is_some() && logged == self.acceptor.cluster() {
            if self.out.is_durable(self.cluster_write) {
                self.view.enter(self.applied.membership().cloned());
            }
        } else if let Some(cluster) =
            logged.filter(|_| named || logged == self.view.formed_cluster())
        {
            self.acceptor.save_cluster(cluster, &mut self.out);
            self.cluster_write = self.out.sync();
        } else if let Some(membership) = bootstrap::first_membership(&self.view, &self.applied) {
            // The hard state comes first: an entry without it would look like a restored copy.
            self.acceptor.save_cluster(membership.cluster, &mut self.out);
            self.out.event(Event::Formed { acceptors: membership.nodes() });
            self.deliver(bootstrap::entry(&self.view, self.applied.delivered(), membership));
            self.cluster_write = self.out.sync();
        }
    }
}
