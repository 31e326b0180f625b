//! A shard's thread: its pinned executor, and the shard's lives on it.

use std::rc::Rc;
use std::sync::{Arc, Weak, mpsc};
use std::time::Instant;

use glommio::{LocalExecutor, LocalExecutorBuilder};
use htring_config::{ConfigExt, Role};
use htring_core::StateMachine;
use htring_core::text::quoted;
use htring_core::types::NodeId;
use htring_net::poller::Poller;
use htring_shard::{Options, Shard, ShardError};
use htring_wal::DirectDisk;

use crate::NodeError;
use crate::counters::Counters;
use crate::event_loop::{Clocks, End, EventLoop, Lasting};
use crate::lans::Lans;
use crate::presence::ShardFiles;
use crate::resources::ShardResources;
use crate::service::{Services, Starter};
use crate::start::lacking;
use crate::supervisor::{ShardRequest, Supervisor};
use crate::turn::Turn;

/// Glommio registers this with three rings, and all of it counts against the locked memory of the
/// user, whose other shards need that for their rings. Larger buffers come from the heap.
const IO_MEMORY_BYTES: usize = 64 << 10;

/// One shard, ready to run.
pub(super) struct Job {
    pub(super) resources: ShardResources,
    /// Its place among the node's mailboxes.
    pub(super) index: usize,
    pub(super) requests: mpsc::Receiver<ShardRequest>,
    pub(super) cpu: Option<usize>,
    pub(super) lasting_notices: Vec<String>,
    pub(super) services: Vec<Starter>,
}

/// Runs a shard on the calling thread until it ends, and says on the way when its files are open.
pub(super) type Runner =
    Arc<dyn Fn(&Job, &Arc<Supervisor>, &mpsc::Sender<()>) -> Result<(), NodeError> + Send + Sync>;

pub(super) fn runner<M: StateMachine>(make: impl Fn(u32) -> M + Send + Sync + 'static) -> Runner {
    let make = Arc::new(make);
    Arc::new(move |job, supervisor, opened| {
        let (make, shard) = (make.clone(), job.resources.shard);
        let make: Rc<dyn Fn() -> M> = Rc::new(move || make(shard));
        let make = (job.resources.node.role() != Role::Acceptor).then_some(make);
        // Glommio leaks the other tasks when one panics. The sockets live out here, so that they
        // are closed even then, and the peers notice at once.
        let executor = pinned_executor(job.cpu)?;
        let poller = Poller::new(&supervisor.mailboxes[job.index].notifier).map_err(lacking)?;
        let services =
            Services::start(&job.services, &job.resources, supervisor, poller.registry())?;
        let lasting = Lasting { poller: poller.into(), services };
        let mut event_loop = None;
        executor.run(live(job, supervisor, opened, make, (&lasting, &mut event_loop)))
    })
}

fn pinned_executor(cpu: Option<usize>) -> Result<LocalExecutor, NodeError> {
    let executor =
        LocalExecutorBuilder::default().io_memory(IO_MEMORY_BYTES).make().map_err(|error| {
            NodeError::failed(format_args!(
                "cannot set up io_uring: {}; raise `ulimit -l` and `ulimit -n`",
                std::io::Error::from(error)
            ))
        })?;
    // Glommio's own placement ignores cpusets, and would pin its thread for blocking calls too.
    if let Some(cpu) = cpu
        && let Err(error) = htring_wal::pin_thread(cpu)
    {
        tracing::warn!("cannot pin the shard to CPU {cpu}, so it runs on any: {error}");
    }
    Ok(executor)
}

/// Opens the shard and drives it, and does so again each time that it rejoins as a new member.
async fn live<'a, M: StateMachine>(
    job: &'a Job,
    supervisor: &'a Supervisor,
    opened: &mpsc::Sender<()>,
    make: Option<Rc<dyn Fn() -> M>>,
    (lasting, event_loop): (&'a Lasting, &mut Option<EventLoop<'a>>),
) -> Result<(), NodeError> {
    let (resources, clocks, mut counters) =
        (&job.resources, Clocks(Instant::now()), Counters::default());
    let mailbox = &supervisor.mailboxes[job.index];
    let unusable = |error| {
        NodeError::failed(format_args!(
            "cannot use the directory {}: {error}",
            quoted(&resources.dir)
        ))
    };
    loop {
        let registry = lasting.poller.borrow().registry().clone();
        let turn = Turn { counters, ..Turn::new(&registry, job.lasting_notices.clone()) };
        let lans = Lans::open(resources, &turn)?;
        let disk = DirectDisk::open(&resources.dir).await.map_err(unusable)?;
        let shard =
            Shard::open(disk.clone(), options(resources, &lans), make.clone(), clocks.read())
                .await?;
        let files =
            Arc::new(ShardFiles::open(&resources.dir, shard.last_segment()).map_err(unusable)?);
        mailbox.files.set(Arc::downgrade(&files));
        let new = EventLoop::new(job, supervisor, &shard, clocks, (turn, lans), lasting)
            .map_err(lacking)?;
        let _ = opened.send(());
        lasting.services.iter().for_each(|it| it.attach(Some(Rc::new(shard.clone()))));
        let end = event_loop.insert(new).run(&shard, &disk, &files).await;
        counters = event_loop.take().expect("it was just put there").into_counters();
        mailbox.files.set(Weak::new());
        lasting.services.iter().for_each(|it| it.attach(None));
        match end {
            End::Halted => return Ok(()),
            End::Stopped => return Ok(shard.close().await?),
            End::Rejoin => shard.close().await?,
            // That the files have gone says more than the call which failed for it.
            End::Failed(error) => return files.check().and(Err(error.into())),
        }
    }
}

fn options(resources: &ShardResources, lans: &Lans) -> Options {
    Options {
        name: resources.config.name().to_owned(),
        node: NodeId(resources.node.id()),
        core: resources.settings(lans.describe()),
        sync: resources.config.sync(),
        retention_bytes: resources.config.retention_bytes(),
        retention_age: resources.config.retention_age(),
        segment_bytes: resources.config.segment_bytes(),
    }
}

impl From<ShardError> for NodeError {
    fn from(error: ShardError) -> Self {
        if error.is_usage() { Self::usage(error) } else { Self::failed(error) }
    }
}
