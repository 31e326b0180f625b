//! What goes wrong during the storm.
//!
//! Crashes, partitions and the like strike without restraint, since no number of them may lose a
//! write. Those that make a node forget are in `amnesia`.

use std::time::Duration;

use htring_core::types::Lan;

use super::admin::Admin;
use super::amnesia::Amnesia;
use super::cue::Cue;
use super::late::Hold;
use super::net::{Link, Net, Part, Weather};
use super::world::World;

macro_rules! faults {
    ($($name:ident,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(super) enum Fault { $($name,)* }

        impl Fault {
            pub(super) const ALL: &[Self] = &[$(Self::$name,)*];

            pub(super) fn name(self) -> &'static str {
                match self { $(Self::$name => concat!("Fault", stringify!($name)),)* }
            }
        }
    };
}

faults! {
    Kill, PowerCut, Blackout, Restart, Pause,
    Partition, Isolation, OneWayCut, DeadLan, Deafness, Loss, Disorder, BrokenConnection,
    LostConnection, SmallMtu, Delay, Echo, Ambush, Turnabout,
    DiskStall, DiskFull, FailedSync, ClockJump,
    Wipe, WipeTwo, WipeBootstrapNode, Rot, OldCopy,
}

enum Remedy {
    Start(usize),
    /// Kill the node once it has stopped cleanly, or has had its time.
    Finish(usize),
    Resume(usize),
    Heal(Vec<Link>),
    /// Heal the links of a node, or sooner if it has been replaced as the leader.
    HealDeposed(usize, Vec<Link>),
    HealPart((usize, usize, Part)),
    Release(usize),
    Hear(usize, Lan),
    Clear,
    Unhang(usize),
    MakeRoom(usize),
}

#[derive(Default)]
pub(super) struct Faults {
    /// The storm's time, which leaves out its standstills. Faults begin and end by it.
    clock: Duration,
    strike_at: Duration,
    remedies: Vec<(Duration, Remedy)>,
    amnesia: Amnesia,
}

impl Faults {
    pub(super) fn new(world: &World) -> Self {
        // Most storms let the cluster form first.
        let calm_ms = if world.plan.seed.is_multiple_of(8) { 0 } else { 200 };
        Self { strike_at: Duration::from_millis(calm_ms), ..Self::default() }
    }

    pub(super) fn forgetful(&self) -> bool {
        self.amnesia.is_active()
    }

    pub(super) fn suspects(&self) -> &[usize] {
        self.amnesia.suspects()
    }

    pub(super) fn clock(&self) -> Duration {
        self.clock
    }

    pub(super) fn any_persists(&self) -> bool {
        !self.remedies.is_empty()
    }

    pub(super) fn step(
        &mut self,
        world: &mut World,
        admin: &Admin,
        passed: Duration,
        cue: Option<&Cue>,
    ) {
        self.clock += passed;
        let now = self.clock;
        for (_, remedy) in self.remedies.extract_if(.., |due| due.0 <= now).collect::<Vec<_>>() {
            apply(world, remedy);
        }
        let wiped = self.amnesia.step(world, cue);
        self.start_soon(world, wiped);
        if let Some(&Cue::Elected(index)) = cue {
            self.turn_about(world, admin, world.processes[index].node);
        }
        while self.strike_at <= now
            && let Some(&fault) = world.rng.choice(&world.plan.faults)
        {
            let gap_ms = world.rng.u64(..=2 * world.plan.mean_fault_gap_ms);
            self.strike_at += Duration::from_millis(gap_ms);
            let leader = world.processes.iter().find_map(|process| process.status()?.leader);
            let node = match leader.filter(|_| world.rng.bool()) {
                Some(id) => id as usize - 1,
                None => world.rng.usize(..world.plan.roles.len()),
            };
            if self.strike(world, admin, fault, node) {
                world.log(format_args!("fault: {fault:?}, at node {}", node + 1));
                world.coverage.hit(fault.name());
            }
        }
    }

    /// Brings a leader that was cut off back, and cuts its successor off instead. The next leader
    /// then finds votes of two ballots, which may name a batch twice or without its predecessor.
    fn turn_about(&mut self, world: &mut World, admin: &Admin, successor: usize) {
        let is_deposed =
            |it: &Remedy| matches!(it, Remedy::HealDeposed(node, _) if *node != successor);
        if let Some(at) = self.remedies.iter().position(|(_, remedy)| is_deposed(remedy)) {
            world.log(format_args!("node {} is cut off in turn", successor + 1));
            apply(world, self.remedies.remove(at).1);
            self.strike(world, admin, Fault::Isolation, successor);
        }
    }

    fn start_soon(&mut self, world: &mut World, processes: Vec<usize>) {
        for index in processes {
            let delay_ms = [0, 0, 0, world.rng.u64(..500)][world.rng.usize(..4)];
            self.remedies
                .push((self.clock + Duration::from_millis(delay_ms), Remedy::Start(index)));
        }
    }

    fn strike(&mut self, world: &mut World, admin: &Admin, fault: Fault, node: usize) -> bool {
        let longest_ms = [10, 150, 600, 2000][world.rng.usize(..4)];
        let length = Duration::from_millis(world.rng.u64(..longest_ms));
        let (nodes, own) = (world.plan.roles.len(), world.of_node(node));
        let lan = Lan(world.rng.u8(..world.plan.lans as u8));
        let mut remedies = Vec::new();
        match fault {
            Fault::Kill | Fault::PowerCut | Fault::Blackout => {
                let all = (0..world.processes.len()).collect();
                for index in if fault == Fault::Blackout { all } else { own } {
                    if world.processes[index].is_down() {
                        continue;
                    }
                    world.kill(index, fault == Fault::Kill);
                    if fault != Fault::Kill {
                        world.processes[index].disk.power_cut();
                    }
                    remedies.push(Remedy::Start(index));
                }
            }
            Fault::Restart => {
                for index in own {
                    let Some(shard) = world.processes[index].running() else { continue };
                    shard.stop();
                    world.processes[index].ailments.stopping = true;
                    world.wake_by(index, world.now());
                    remedies.push(Remedy::Finish(index));
                }
            }
            Fault::Pause => {
                for index in own {
                    world.processes[index].ailments.paused = !world.processes[index].is_down();
                    remedies.push(Remedy::Resume(index));
                }
            }
            Fault::Partition | Fault::Isolation | Fault::OneWayCut | Fault::DeadLan => {
                let sides: Vec<_> = (0..nodes).map(|_| world.rng.bool()).collect();
                let other = world.rng.usize(..nodes);
                let cut = cut_links(world, |&(from, to, on)| match fault {
                    Fault::Partition => sides[from] != sides[to],
                    Fault::Isolation => from == node || to == node,
                    Fault::OneWayCut => (from, to) == (node, other) || (to == node && sides[from]),
                    _ => on == lan,
                });
                remedies.push(Remedy::Heal(cut));
            }
            Fault::Turnabout => {
                let cut = cut_links(world, |&(from, to, _)| from == node || to == node);
                let end = self.clock + Duration::from_millis(500);
                self.remedies.push((end, Remedy::HealDeposed(node, cut)));
            }
            Fault::LostConnection | Fault::SmallMtu => {
                let (part, others) = match (fault, world.rng.usize(..nodes)) {
                    (Fault::SmallMtu, _) => (Part::LargeMessages, 0..nodes),
                    (_, other) if world.rng.bool() => (Part::BulkConnection, other..other + 1),
                    (_, other) => (Part::ControlConnection, other..other + 1),
                };
                // One way, the other way, or both.
                let ways = [0..1, 1..2, 0..2][world.rng.usize(..3)].clone();
                for other in others.filter(|&other| other != node) {
                    for &cut in &[(node, other, part), (other, node, part)][ways.clone()] {
                        world.net.partial_cuts.insert(cut);
                        remedies.push(Remedy::HealPart(cut));
                    }
                }
            }
            Fault::Delay => {
                world.late.holds.insert(node, Hold::Everything);
                remedies.push(Remedy::Release(node));
            }
            Fault::Echo => {
                let end = world.now() + length;
                let senders: Vec<_> = (0..nodes).filter(|_| world.rng.bool()).collect();
                for link in
                    own.into_iter().flat_map(|to| senders.iter().map(move |&from| (from, to)))
                {
                    world.late.echo(&mut world.rng, link, end);
                }
            }
            // These wait for their cues.
            Fault::Ambush | Fault::WipeBootstrapNode => return false,
            Fault::Deafness => {
                for node in if world.rng.bool() { node..node + 1 } else { 0..nodes } {
                    world.net.deaf.insert((node, lan));
                    remedies.push(Remedy::Hear(node, lan));
                }
            }
            Fault::Loss => {
                world.net.weather.datagram_loss = [0.01, 0.2, 0.5][world.rng.usize(..3)];
                world.net.weather.message_loss = [0.0, 0.02, 0.2][world.rng.usize(..3)];
                remedies.push(Remedy::Clear);
            }
            Fault::Disorder => {
                world.net.weather.duplication = world.rng.f32() / 4.0;
                world.net.weather.straggling = world.rng.f32() / 4.0;
                remedies.push(Remedy::Clear);
            }
            Fault::BrokenConnection => return world.break_a_connection(),
            Fault::DiskStall => {
                for index in own {
                    world.processes[index].set_hung(true);
                    remedies.push(Remedy::Unhang(index));
                }
            }
            Fault::DiskFull => {
                for index in own {
                    if world.processes[index].running().is_none() {
                        continue;
                    }
                    let disk = &world.processes[index].disk;
                    disk.set_capacity(disk.used_bytes() + world.rng.u64(..200_000));
                    world.processes[index].ailments.full_disk = true;
                    remedies.push(Remedy::MakeRoom(index));
                }
            }
            Fault::FailedSync => world.processes[own[0]].disk.fail_syncs(1),
            Fault::ClockJump => {
                // The longest jump expires every session, if most clocks make it.
                let longest = [5_000, 2_000_000, 1_500_000_000][world.rng.usize(..3)];
                let jump = world.rng.i64(-longest..longest);
                let jumpers = match world.plan.only_wrong_clock {
                    Some(node) => node..node + 1,
                    None if world.rng.bool() => 0..nodes,
                    None => node..node + 1,
                };
                world.skews[jumpers].iter_mut().for_each(|skew| *skew += jump);
            }
            Fault::Wipe | Fault::WipeTwo | Fault::Rot | Fault::OldCopy => {
                let Some(down) = self.amnesia.strike(world, admin, fault, node) else {
                    return false;
                };
                self.start_soon(world, down);
            }
        }
        self.remedies.extend(remedies.into_iter().map(|remedy| (self.clock + length, remedy)));
        true
    }

    /// Ends the storm. Only the clocks stay as they are.
    pub(super) fn end(self, world: &mut World) {
        world.log(format_args!("the storm is over"));
        self.remedies.into_iter().for_each(|(_, remedy)| apply(world, remedy));
        world.processes.iter().for_each(|process| process.disk.fail_syncs(0));
        for index in 0..world.processes.len() {
            world.finish_upgrade(index);
        }
        world.net = Net::new(world.plan.distant);
        world.late.echoes.clear();
    }
}

/// Cuts the links that are `chosen`, and returns them.
fn cut_links(world: &mut World, chosen: impl Fn(&Link) -> bool) -> Vec<Link> {
    let (nodes, lans) = (world.plan.roles.len(), world.plan.lans);
    let pairs = (0..nodes).flat_map(|from| (0..nodes).map(move |to| (from, to)));
    let links = pairs.flat_map(|(from, to)| Lan::all(lans).map(move |lan| (from, to, lan)));
    let cut: Vec<_> = links.filter(chosen).collect();
    cut.iter().for_each(|&link| *world.net.cuts.entry(link).or_default() += 1);
    cut
}

fn apply(world: &mut World, remedy: Remedy) {
    match remedy {
        Remedy::Start(index) => world.start(index),
        Remedy::Finish(index) => {
            world.kill(index, true);
            world.start(index);
        }
        Remedy::Resume(index) => {
            if std::mem::take(&mut world.processes[index].ailments.paused) {
                world.wake_by(index, world.now());
            }
        }
        Remedy::HealPart(cut) => drop(world.net.partial_cuts.remove(&cut)),
        Remedy::Release(node) => world.release(node),
        Remedy::Unhang(index) => world.processes[index].set_hung(false),
        Remedy::Heal(links) | Remedy::HealDeposed(_, links) => {
            links.into_iter().for_each(|link| *world.net.cuts.entry(link).or_default() -= 1);
        }
        Remedy::Hear(node, lan) => drop(world.net.deaf.remove(&(node, lan))),
        Remedy::Clear => world.net.weather = Weather::default(),
        Remedy::MakeRoom(index) => {
            world.processes[index].disk.set_capacity(1 << 40);
            world.processes[index].ailments.full_disk = false;
        }
    }
}
