//! Starting a node. Whatever can refuse it comes before anything is written.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};

use htring_client::{Client, prefer_local};
use htring_config::{ConfigExt, NodeConfig, Role};
use htring_core::text::quoted;
use htring_host::{Finding, Verdict};
use socket2::SockRef;

use crate::executor::{Job, Runner};
use crate::resources::{self, ShardResources};
use crate::security::Keyring;
use crate::supervisor::{Mailbox, ShardRequest, Supervisor};
use crate::threads::Threads;
use crate::{Node, NodeBuilder, NodeError, directory};

/// Lets a client in this process hand over several full request batches without waiting for the
/// shard.
const LOCAL_BUFFER_BYTES: usize = 1 << 20;

pub(super) fn start(builder: NodeBuilder, runner: Runner) -> Result<Node, NodeError> {
    let (config, id) = (&builder.config, builder.id);
    let node = config.require_node(id)?;
    let _span = tracing::error_span!("node", id).entered();
    let keyring = Keyring::load(config, id)?;
    let shards = (0..config.shards()).filter(|&shard| node.follows(shard)).count();
    let lasting_notices = check_host(&builder, node, shards)?;

    let dir = std::path::absolute(&builder.dir).map_err(|error| {
        NodeError::usage(format_args!("cannot use the directory {}: {error}", quoted(&builder.dir)))
    })?;
    // If a node is started twice, that its directory is in use says more than that its ports are.
    let early_lock = dir.is_dir().then(|| directory::lock(&dir)).transpose()?;
    let all_resources = ShardResources::bind_all(config, node, &dir, (&keyring, builder.restrict))?;
    let http = node
        .http()
        .map(|address| resources::listen("http", address, resources::resolve(address)?))
        .transpose()?;
    let lock = early_lock.map_or_else(|| directory::lock(&dir), Ok)?;

    let mailboxes = all_resources
        .iter()
        .map(|resources| Mailbox::new(resources.shard))
        .collect::<io::Result<Vec<_>>>();
    let (mailboxes, requests): (_, Vec<_>) = mailboxes.map_err(lacking)?.into_iter().unzip();
    let mut threads = Threads::start(Supervisor::new(mailboxes, keyring.clone(), lock), id, http)
        .map_err(lacking)?;

    let position = config.nodes().iter().position(|it| it.id() == id).expect("the node is listed");
    let mut cpus = htring_host::choose_cpus(builder.cpus.as_deref(), position, shards).into_iter();
    let jobs = all_resources.into_iter().zip(requests).enumerate().map(
        |(index, (resources, requests))| Job {
            resources,
            index,
            requests,
            cpu: cpus.next(),
            lasting_notices: lasting_notices.clone(),
            services: builder.services.clone(),
        },
    );
    // Files that do not fit the cluster file are refused before a new shard is made beside them.
    let (old, new): (Vec<_>, Vec<_>) = jobs.partition(|job| job.resources.dir.exists());
    threads.open_shards(old, &runner)?;
    threads.open_shards(new, &runner)?;

    let supervisor = Arc::downgrade(&threads.supervisor);
    let connect = move |shard| connect(&supervisor, shard);
    let client = prefer_local(Client::builder(config), id, keyring.client_credentials(), connect);
    let client = client.connect().map_err(NodeError::failed)?;
    let (name, role, transport) = (quoted(config.name()), node.role(), config.transport());
    let article = if role == Role::Acceptor { "an" } else { "a" };
    tracing::info!(
        "started as {article} {role} node of {name}, over {transport}; clients connect to {}",
        node.client()
    );
    Ok(Node { id, client, threads })
}

pub(super) fn lacking(error: io::Error) -> NodeError {
    NodeError::failed(format_args!(
        "cannot get a thread or a descriptor: {error}; check `ulimit -a`"
    ))
}

/// Logs the warnings, and returns those that `status` should go on showing.
fn check_host(
    builder: &NodeBuilder,
    node: &NodeConfig,
    shards: usize,
) -> Result<Vec<String>, NodeError> {
    let config = &builder.config;
    let cpus = htring_host::check_cpus(builder.cpus.as_deref(), shards);
    if cpus.verdict == Verdict::Failed {
        return Err(NodeError::usage(cpus.detail));
    }
    let mut findings = vec![htring_host::check_open_files(Some(config)), cpus];
    findings.extend(htring_host::check_machine(shards));
    findings.push(htring_host::check_credentials(config, node.id()));
    findings.extend(htring_host::check_certificate(config, node));
    findings.extend(htring_host::check_network(Some((config, node))));
    findings.extend(htring_host::check_directory(&builder.dir, Some(config)));
    if let Some(failure) = findings.iter().find(|finding| finding.verdict == Verdict::Failed) {
        return Err(NodeError::failed(&failure.detail));
    }
    findings.retain(|finding| finding.verdict == Verdict::Warning);
    findings.iter().for_each(|finding| tracing::warn!("{}", finding.detail));
    Ok(findings.into_iter().filter(Finding::risks_data).map(|finding| finding.detail).collect())
}

fn connect(supervisor: &Weak<Supervisor>, shard: u32) -> io::Result<UnixStream> {
    let stopped = || io::Error::other("it has stopped");
    let supervisor = supervisor.upgrade().ok_or_else(stopped)?;
    let mailbox = supervisor.mailbox_of(shard).ok_or_else(stopped)?;
    let (near, far) = UnixStream::pair()?;
    for end in [&near, &far] {
        SockRef::from(end).set_send_buffer_size(LOCAL_BUFFER_BYTES)?;
    }
    if mailbox.post(ShardRequest::Connect(far)) { Ok(near) } else { Err(stopped()) }
}
