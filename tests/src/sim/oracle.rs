//! The one true log of a shard, and the checks against it.
//!
//! The first node to deliver an instance sets it. Every other delivery, also after a restart or a
//! rebuild, must agree; so whatever was acknowledged can be neither lost nor changed unnoticed.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use htring_core::membership::Membership;
use htring_core::pipeline::{Kind, Success};
use htring_core::types::{Ballot, Incarnation, Instance, Member};
use htring_core::wire::batch::{Batch, Operation};
use htring_core::wire::client::Records;
use htring_core::wire::log::{Decision, Entry, LogPosition};
use htring_core::{StateMachine, Time};

use super::machine::Machine;

/// Which writer sent a request, and its number among that writer's.
pub(super) type Tag = (u32, u32);

pub(super) fn tagged((writer, number): Tag, bytes: usize) -> Vec<u8> {
    let tag = (u64::from(writer) << 32 | u64::from(number)).to_le_bytes();
    tag.into_iter().cycle().take(bytes.max(tag.len())).collect()
}

fn tag_of(request: &[u8]) -> Tag {
    let word = u64::from_le_bytes(*request.first_chunk().expect("every request has a tag"));
    ((word >> 32) as u32, word as u32)
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Effect {
    Appended(u64),
    Executed([u8; 16]),
}

#[derive(Debug, Default)]
pub(super) struct Oracle {
    decisions: Vec<Decision>,
    /// The first entries of all attempts at bootstrap.
    bootstraps: Vec<Decision>,
    terms: BTreeSet<(Member, Ballot)>,
    pub(super) records: Vec<(Time, Bytes)>,
    pub(super) membership: Option<Membership>,
    /// Each member's latest run, and the instance that first named it.
    pub(super) incarnations: BTreeMap<Member, (Incarnation, Instance)>,
    pub(super) machine: Machine,
    pub(super) deadlines_passed: u64,
    /// The machine's state after each of its steps.
    states: Vec<[u8; 16]>,
    ran: BTreeMap<Tag, Effect>,
    refused: BTreeSet<Tag>,
}

impl Oracle {
    pub(super) fn new(has_store: bool) -> Self {
        Oracle { machine: Machine::new(0, has_store), ..Oracle::default() }
    }

    pub(super) fn log_position(&self) -> LogPosition {
        self.decisions.last().map_or(LogPosition::default(), |decision| decision.after)
    }

    pub(super) fn batches(&self) -> usize {
        self.decisions.iter().map(|decision| decision.value.batches.len()).sum()
    }

    /// How many bytes of requests came before the instance that holds `offset`.
    pub(super) fn bytes_before(&self, offset: u64) -> u64 {
        let earlier = self.decisions.iter().take_while(|done| done.after.offset.0 < offset);
        earlier.last().map_or(0, |decision| decision.after.bytes)
    }

    /// The memberships from `epoch` on.
    pub(super) fn memberships(&self, epoch: u64) -> impl Iterator<Item = &Membership> {
        let all = self.decisions.iter().filter_map(|decision| decision.value.change.as_ref());
        all.filter(move |membership| membership.epoch >= epoch)
    }

    pub(super) fn campaigned(&self, member: Member, ballot: Ballot) {
        let (node, used) = (member.node, self.has_led(member, ballot));
        assert!(!used, "node {node} stands for election with ballot {ballot}, in which it has led");
    }

    pub(super) fn took_office(&mut self, member: Member, ballot: Ballot) {
        let new = self.terms.insert((member, ballot));
        assert!(new, "node {} leads for the second time with ballot {ballot}", member.node);
    }

    pub(super) fn has_led(&self, member: Member, ballot: Ballot) -> bool {
        self.terms.contains(&(member, ballot))
    }

    /// A bootstrap node that loses its first entry bootstraps again, so first entries compete until
    /// a second entry follows one of them. `bootstrap` is the one that the delivering node holds.
    pub(super) fn delivered(&mut self, entry: &Entry, bootstrap: &mut Option<Decision>) {
        let (instance, decision) = (entry.instance(), &entry.decision);
        let open = self.decisions.len() <= 1;
        if instance == Instance(0) {
            *bootstrap = Some(decision.clone());
            if !self.bootstraps.contains(decision) {
                assert!(open, "a cluster was bootstrapped beside one that has decided something");
                self.bootstraps.push(decision.clone());
            }
        }
        if open {
            let first = bootstrap.clone().expect("a log begins with its first entry");
            (self.membership, self.decisions) = (first.value.change.clone(), vec![first]);
        }
        if instance == Instance(0) {
            return;
        }
        if let Some(first) = self.decisions.get(instance.0 as usize) {
            let same = Decision { ballot: first.ballot, ..decision.clone() } == *first;
            return assert!(same, "nodes disagree on instance {instance}: {first:?}, {decision:?}");
        }
        assert_eq!(decision.before, self.log_position(), "the log has a gap");
        let time = decision.value.time;
        assert!(self.decisions.last().is_none_or(|last| last.value.time < time), "time went back");
        if self.machine.next_deadline().is_some_and(|deadline| deadline <= time) {
            self.machine.on_deadline(time);
            self.states.push(self.machine.describe());
            self.deadlines_passed += 1;
        }
        let membership = decision.value.change.as_ref().or(self.membership.as_ref());
        self.machine.on_feature_level(membership.expect("the first entry has one").level.0);
        for id in &decision.value.batches {
            if self
                .incarnations
                .get(&id.origin.member)
                .is_none_or(|(incarnation, _)| *incarnation != id.origin.incarnation)
            {
                self.incarnations.insert(id.origin.member, (id.origin.incarnation, instance));
            }
        }
        for (position, (label, requests)) in
            (0..).zip(entry.batches.iter().flat_map(Batch::request_batches))
        {
            if !decision.skipped.contains(&position) {
                let bytes = requests.bytes();
                requests
                    .iter()
                    .for_each(|one| self.run(time, label.operation, bytes.slice_ref(one)));
            }
        }
        assert_eq!(decision.after.offset.0, self.records.len() as u64, "offsets have a gap");
        self.membership = decision.value.change.clone().or(self.membership.take());
        self.decisions.push(decision.clone());
    }

    fn run(&mut self, time: Time, operation: Operation, request: Bytes) {
        let tag = tag_of(&request);
        assert!(request == tagged(tag, request.len()), "request {tag:?} was damaged");
        assert!(!self.refused.contains(&tag), "request {tag:?} was refused, and ran");
        let later = self.ran.range(tag..(tag.0 + 1, 0)).next();
        assert!(later.is_none(), "request {tag:?} ran twice or out of order, after {later:?}");
        let effect = if operation == Operation::Append {
            self.records.push((time, request));
            Effect::Appended(self.records.len() as u64 - 1)
        } else {
            self.machine.apply(time, &request, &mut Vec::new());
            self.states.push(self.machine.describe());
            Effect::Executed(self.machine.describe())
        };
        self.ran.insert(tag, effect);
    }

    pub(super) fn has_run(&self, tag: Tag) -> bool {
        self.ran.contains_key(&tag)
    }

    pub(super) fn refused(&mut self, tag: Tag) {
        assert!(!self.has_run(tag), "request {tag:?} ran, and was refused");
        self.refused.insert(tag);
    }

    /// A request batch succeeded. The machine had reached `version` somewhere when it was sent.
    pub(super) fn succeeded(&self, kind: Kind, tags: &[Tag], version: u64, success: &Success) {
        let effects: Vec<_> = match success {
            Success::Appended(first) => {
                (first.0..).map(Effect::Appended).take(tags.len()).collect()
            }
            Success::Replies(replies) => {
                let state = |reply: &[u8]| reply.try_into().expect("a reply describes a state");
                replies.iter().map(state).map(Effect::Executed).collect()
            }
        };
        assert_eq!(effects.len(), tags.len(), "replies are missing");
        for (&tag, effect) in tags.iter().zip(effects) {
            match effect {
                Effect::Executed(state) if kind == Kind::Query => {
                    let seen = u128::from_le_bytes(state) as u64;
                    assert!(seen >= version, "query {tag:?} saw version {seen}, after {version}");
                    let real = seen.checked_sub(1).and_then(|at| self.states.get(at as usize));
                    assert_eq!(state, real.copied().unwrap_or_default(), "a state that never was");
                    let later = self.ran.range(tag..(tag.0 + 1, 0)).next();
                    assert!(
                        later.is_none(),
                        "a later write ran before query {tag:?} had its answer"
                    );
                }
                effect => assert_eq!(self.ran.get(&tag), Some(&effect), "the reply to {tag:?}"),
            }
        }
    }

    pub(super) fn check_records(&self, answer: &Records) {
        let times = answer.spans.iter().flat_map(|span| vec![span.time; span.count as usize]);
        let served: Vec<_> = times.zip(answer.records.iter()).collect();
        assert_eq!(served.len(), answer.records.count() as usize, "records lack their times");
        for (offset, (time, record)) in (answer.offset.0 as usize..).zip(served) {
            let (real_time, real) = self.records.get(offset).expect("a record that is undecided");
            assert!((time, record) == (*real_time, &real[..]), "record {offset} was served wrong");
        }
    }
}
