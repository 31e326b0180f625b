//! What operators ask of a cluster. These calls block.

use std::sync::Arc;

use htring_config::{Address, ConfigExt, Role};
use htring_core::membership::{Change, Level};
use htring_core::types::{NodeId, Nodes};
use htring_core::wire::status::ShardStatus;

use crate::calls::Ask;
use crate::dial::Target;
use crate::driver::Command;
use crate::pending::{Answer, Extract, Pending, Promise};
use crate::{Client, ClusterStatus, Error, NodeStatus};

fn shard_status(answer: &Answer, _: u32) -> Result<ShardStatus, Error> {
    let Answer::Status(json) = answer else { return Err(Answer::mismatch()) };
    serde_json::from_slice(json).map_err(|_| Error::refused("the node's status is not readable"))
}

impl Client {
    /// Asks every node about each of its shards. Blocks for about a second if one is silent.
    pub fn status(&self) -> ClusterStatus {
        let config = &self.0.config;
        let targets = config.nodes().iter().filter_map(|node| {
            self.0.shared.targets.iter().find(|target| target.node.id() == node.id())
        });
        let asked = targets.map(|target| {
            let shards = (0..config.shards()).filter(|&shard| target.node.follows(shard));
            let ask = |shard| self.call(shard, vec![target.clone()], Ask::Status, shard_status);
            (&target.node, shards.map(ask).collect::<Vec<_>>())
        });
        // All are asked before any is awaited, so that silent nodes cost one wait between them.
        let nodes = asked.collect::<Vec<_>>().into_iter().map(|(node, answers)| {
            let (mut shards, mut error) = (Vec::new(), None);
            for answer in answers {
                match answer.wait() {
                    Ok(status) => shards.push(status),
                    Err(failure) => _ = error.get_or_insert(failure.to_string()),
                }
            }
            let role = node.role().to_string();
            NodeStatus { id: node.id(), up: !shards.is_empty(), role, shards, error }
        });
        ClusterStatus { name: config.name().to_owned(), nodes: nodes.collect() }
    }

    /// Gives node `id` of the cluster file a voter slot among the acceptors of every shard, and
    /// blocks until it has. It votes once it runs and has copied the log. A learner needs no voter
    /// slot.
    ///
    /// After a failure some shards may have made the change. Calling again finishes it.
    pub fn add_member(&self, id: u32) -> Result<(), Error> {
        let node = self.0.config.require_node(id).map_err(Error::invalid)?;
        if node.role() == Role::Learner {
            return Ok(());
        }
        let peers: Vec<_> = node.peer().iter().map(Address::to_string).collect();
        let address = format!("{};{}", peers.join(","), node.client());
        if node.row().is_some() {
            self.require(Level::GRIDS)?;
        }
        self.change(Some(id), &Change::add(NodeId(id), address, node.row()))
    }

    /// Takes node `id`'s voter slot away in every shard, and blocks until it is gone. The node need
    /// not be running, or in the cluster file.
    ///
    /// After a failure some shards may have made the change. Calling again finishes it.
    pub fn remove_member(&self, id: u32) -> Result<(), Error> {
        self.change(Some(id), &Change::Remove { node: NodeId(id) })
    }

    /// Accepts for good how far the cluster's time is ahead of the acceptors' clocks, in every
    /// shard, and blocks until that is decided. Dates then mean what the clocks show again.
    pub fn align_clock(&self) -> Result<(), Error> {
        self.require(Level::CLOCK_ALIGNMENT)?;
        self.change(None, &Change::AlignClock)
    }

    /// Has node `id` lead every shard, from now on and whenever it is as fit as any other voter.
    /// `None` leaves the choice to the nodes again. It blocks until that is decided; the node may
    /// take over a moment later.
    ///
    /// After a failure some shards may have made the change. Calling again finishes it.
    pub fn prefer_leader(&self, id: Option<u32>) -> Result<(), Error> {
        id.map(|id| self.0.config.require_node(id)).transpose().map_err(Error::invalid)?;
        self.require(Level::PREFERRED_LEADER)?;
        self.change(None, &Change::PreferLeader { node: id.map_or(NodeId::NONE, NodeId) })
    }

    /// A node that is too old would not even understand the request.
    fn require(&self, level: Level) -> Result<(), Error> {
        let nodes = self.status().nodes;
        let shards = || nodes.iter().flat_map(|node| &node.shards);
        let is_old = |shard: &ShardStatus| shard.supported_level < level.0.into();
        let old = nodes.iter().filter(|node| node.shards.iter().any(is_old));
        let old: Nodes = old.map(|node| NodeId(node.id)).collect();
        match shards().map(|shard| shard.feature_level).max() {
            Some(reached) if reached < level.0.into() && !old.0.is_empty() => {
                Err(Error::refused(format!(
                    "the cluster is at feature level {reached}, not {level}; upgrade {}",
                    old.named()
                )))
            }
            _ => Ok(()),
        }
    }

    fn change(&self, id: Option<u32>, change: &Change) -> Result<(), Error> {
        (0..self.shards()).try_for_each(|shard| self.check_shard(shard))?;
        let asked = (0..self.shards()).map(|shard| {
            // The node concerned is the last to hear of its arrival, so it is asked last.
            let mut nodes: Vec<_> = self.0.shared.followers(shard).cloned().collect();
            nodes.sort_by_key(|target| Some(target.node.id()) == id);
            self.call(shard, nodes, Ask::Change(change.clone()), Answer::unit)
        });
        let results: Vec<_> = asked.collect::<Vec<_>>().into_iter().map(Pending::wait).collect();
        let partly_done =
            results.iter().any(|result| !result.as_ref().is_err_and(Error::is_refused));
        results.into_iter().collect::<Result<(), _>>().map_err(|error| error.in_doubt(partly_done))
    }

    fn call<T>(
        &self,
        shard: u32,
        to: Vec<Arc<Target>>,
        ask: Ask,
        extract: Extract<T>,
    ) -> Pending<T> {
        let promise = Promise::default();
        let pending = promise.pending(0, extract);
        self.0.shared.command(Command::Call(shard, to, ask, promise));
        pending
    }
}
