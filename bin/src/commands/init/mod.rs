//! `htring init`.

mod authority;
mod plan;

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::net::{Ipv6Addr, SocketAddrV4};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result};
use clap::value_parser;
use htring_core::text::quoted;
use htring_io::{Address, Config};

use self::authority::Authority;
use crate::cli::exit::usage;
use crate::cli::output::{note, say};

const PUBLIC: u32 = 0o644;
const PRIVATE: u32 = 0o600;
const PROGRAM: u32 = 0o755;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Each node's IP address or name, as the other nodes and the clients reach it
    #[arg(value_name = "HOST", required = true, value_parser = Host::parse)]
    hosts: Vec<Host>,
    /// The cluster's name, which Sentinel clients ask for; it cannot be changed later
    #[arg(long, default_value = "htring")]
    name: String,
    /// How many shards; this cannot be changed later either
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=64))]
    shards: u32,
    /// Use IP multicast, if the hosts share a subnet that carries it [default group: 239.77.0.1:7400]
    #[arg(long, value_name = "GROUP", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "239.77.0.1:7400")]
    multicast: Option<SocketAddrV4>,
    /// The directory to make
    #[arg(long, short, value_name = "DIR", default_value = "htring-setup")]
    out: PathBuf,
}

/// An IP address or a name, in which a shell finds nothing special.
#[derive(Debug, Clone)]
struct Host(String);

impl Host {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let text = text.trim();
        let bare = text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(text);
        let host = Self(bare.to_ascii_lowercase());
        let is_address = format!("{}:1", host.bracketed()).parse::<Address>().is_ok();
        (is_address && !bare.starts_with('-')).then_some(host).ok_or(
            "write one IP address or host name, without a user or a port, and spaces between hosts",
        )
    }

    /// As it stands before a port or a path.
    fn bracketed(&self) -> String {
        if self.0.parse::<Ipv6Addr>().is_ok() { format!("[{}]", self.0) } else { self.0.clone() }
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let cluster_file = plan::cluster_file(args);
    Config::parse(&cluster_file, ".").context("these arguments make no valid cluster file")?;
    let out = path::absolute(&args.out).map_err(|error| usage(format_args!("--out: {error}")))?;
    let shown = out.to_str().filter(|text| !text.contains(char::is_control));
    let shown =
        shown.ok_or_else(|| usage(format_args!("{} cannot stand in a command", quoted(&out))))?;

    let root = Folder::create(out.clone()).map_err(|error| {
        usage(match error.kind() {
            ErrorKind::AlreadyExists => {
                format!("{} exists, and init never overwrites; choose another --out", quoted(&out))
            }
            _ => format!("cannot make {}: {error}", quoted(&out)),
        })
    })?;
    // Half a setup is of no use, and would stand in the way of the next try.
    fill(&root, args, &cluster_file)
        .inspect_err(|_| _ = fs::remove_dir_all(&out))
        .with_context(|| format!("cannot write {}", quoted(&out)))?;
    if args.hosts.len() < 3 {
        note!("warning: it takes three hosts to survive the loss of one");
    }
    say!("{}", plan::remaining_commands(args, shown))
}

fn fill(root: &Folder, args: &Args, cluster_file: &str) -> Result<()> {
    let (authority, secret) = (Authority::new()?, random_line()?);
    let ca = root.folder("ca")?;
    ca.write("ca.crt", PUBLIC, authority.certificate())?;
    ca.write("ca.key", PRIVATE, authority.key())?;
    let common = [
        ("cluster.toml", PUBLIC, cluster_file.to_owned()),
        ("ca.crt", PUBLIC, authority.certificate()),
        ("admin.pw", PRIVATE, random_line()?),
        ("app.pw", PRIVATE, random_line()?),
    ];
    let with_common = |name: &str| {
        let folder = root.folder(name)?;
        common.iter().try_for_each(|(name, mode, text)| folder.write(name, *mode, text))?;
        io::Result::Ok(folder)
    };
    with_common("clients")?;
    // Unlike its path, this is the running program even if that has been replaced.
    let program = fs::read("/proc/self/exe")?;
    for (id, host) in (1..).zip(&args.hosts) {
        let node = with_common(&plan::folder_of(id))?;
        let (certificate, key) = authority.issue(id, &host.0)?;
        node.write("node.crt", PUBLIC, certificate)?;
        node.write("node.key", PRIVATE, key)?;
        node.write("cluster.key", PRIVATE, &secret)?;
        node.write("node.env", PUBLIC, format!("HTRING_ID={id}\n"))?;
        node.write("htring.service", PUBLIC, include_str!("htring.service"))?;
        node.write("install.sh", PROGRAM, include_str!("install.sh"))?;
        node.write("htring", PROGRAM, &program)?;
    }
    Ok(())
}

/// 256 random bits, in characters that need no quoting in a URL or a shell.
fn random_line() -> io::Result<String> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(io::Error::other)?;
    Ok(bytes.map(|byte| format!("{byte:02x}")).concat() + "\n")
}

/// A new directory that only its owner can enter.
struct Folder(PathBuf);

impl Folder {
    fn create(path: PathBuf) -> io::Result<Self> {
        DirBuilder::new().mode(0o700).create(&path).map(|()| Self(path))
    }

    fn folder(&self, name: impl AsRef<Path>) -> io::Result<Self> {
        Self::create(self.0.join(name))
    }

    /// The mode does not depend on the umask.
    fn write(&self, name: &str, mode: u32, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        let mut file =
            File::options().write(true).create_new(true).mode(mode).open(self.0.join(name))?;
        file.write_all(bytes.as_ref())?;
        file.set_permissions(Permissions::from_mode(mode))
    }
}
