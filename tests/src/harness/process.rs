//! Child processes whose output is kept, and which end with their handle.

use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::{Arc, LazyLock, Mutex, OnceLock, mpsc};
use std::thread::{self, JoinHandle};

use rustix::process::{Pid, Signal};

use super::{wait_for, wait_until};

/// The variable that makes this program act as `htring`, and the directory for the nodes' files.
pub(super) static THIS_PROGRAM: OnceLock<(&str, PathBuf)> = OnceLock::new();

/// For benchmarks: runs nodes as this program with `variable` set, and keeps their files in `data`.
pub fn use_this_program(variable: &'static str, data: PathBuf) {
    THIS_PROGRAM.set((variable, data)).expect("it is called once");
}

/// The `htring` command. Cargo builds it for this package's integration tests.
pub fn htring_path() -> PathBuf {
    if THIS_PROGRAM.get().is_some() {
        return std::env::current_exe().unwrap();
    }
    std::env::var_os("CARGO_BIN_EXE_htring-under-test").map(PathBuf::from).unwrap_or_else(|| {
        let test = std::env::current_exe().unwrap();
        test.ancestors().nth(2).unwrap().join("htring-under-test")
    })
}

/// The `htring` command with these arguments, deaf to the developer's own settings.
pub fn htring(args: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
    let mut command = Command::new(htring_path());
    command.args(args).env_remove("HTRING_CONFIG").env_remove("HTRING_LOG_FORMAT");
    command.env_remove("HTRING_USER").env_remove("NOTIFY_SOCKET");
    command.envs(THIS_PROGRAM.get().map(|(variable, _)| (variable, "1")));
    command
}

/// A child is killed when the *thread* that started it ends, so one lasting thread starts all.
fn spawn(command: Command) -> io::Result<Child> {
    type Order = (Command, mpsc::Sender<io::Result<Child>>);
    static ORDERS: LazyLock<mpsc::Sender<Order>> = LazyLock::new(|| {
        let (orders, inbox) = mpsc::channel::<Order>();
        thread::spawn(|| inbox.into_iter().for_each(|(mut it, reply)| _ = reply.send(it.spawn())));
        orders
    });
    let (reply, child) = mpsc::channel();
    ORDERS.send((command, reply)).unwrap();
    child.recv().unwrap()
}

struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: Option<JoinHandle<()>>,
}

impl Capture {
    fn new(mut pipe: impl Read + Send + 'static) -> Self {
        let bytes = Arc::<Mutex<Vec<u8>>>::default();
        let (kept, mut chunk) = (bytes.clone(), vec![0; 64 << 10]);
        let reader = thread::spawn(move || {
            while let Ok(count @ 1..) = pipe.read(&mut chunk) {
                kept.lock().unwrap().extend_from_slice(&chunk[..count]);
            }
        });
        Self { bytes, reader: Some(reader) }
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock().unwrap()).into_owned()
    }

    fn finish(&mut self) {
        self.reader.take().into_iter().for_each(|reader| reader.join().unwrap());
    }
}

pub struct Process {
    name: String,
    child: Mutex<Child>,
    pid: Pid,
    stdout: Capture,
    stderr: Capture,
}

/// What a process left.
pub struct Ended {
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Process {
    pub fn start(mut command: Command) -> Self {
        let name = format!("{command:?}");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = spawn(command).unwrap_or_else(|error| panic!("cannot run {name}: {error}"));
        let stdout = Capture::new(child.stdout.take().unwrap());
        let stderr = Capture::new(child.stderr.take().unwrap());
        Self { name, pid: Pid::from_child(&child), child: Mutex::new(child), stdout, stderr }
    }

    /// Runs a command to its end, with `input` as its standard input.
    pub fn run(command: Command, input: &[u8]) -> Ended {
        let mut process = Self::start(command);
        let (mut stdin, input) = (process.take_stdin(), input.to_vec());
        thread::spawn(move || stdin.write_all(&input));
        process.wait()
    }

    pub fn take_stdin(&mut self) -> ChildStdin {
        self.child.get_mut().unwrap().stdin.take().expect("it is taken once")
    }

    pub fn pid(&self) -> Pid {
        self.pid
    }

    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    pub fn stderr(&self) -> String {
        self.stderr.text()
    }

    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.child.lock().unwrap().try_wait().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        // Once it has been waited for, its id may be another process's.
        let mut child = self.child.lock().unwrap();
        if child.try_wait().unwrap().is_none() {
            rustix::process::kill_process(self.pid, signal).unwrap();
        }
    }

    /// Sends SIGSTOP, and returns once it has taken effect.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        wait_until("a process to stop", || self.about("State").starts_with('T'));
    }

    /// A field of its `/proc/PID/status`.
    fn about(&self, field: &str) -> String {
        let all =
            std::fs::read_to_string(format!("/proc/{}/status", self.pid.as_raw_pid())).unwrap();
        let value = all.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("{} has ended", self.name)).trim().to_owned()
    }

    /// The most memory that it has held.
    pub fn peak_memory_bytes(&self) -> u64 {
        self.about("VmHWM").trim_end_matches(" kB").parse::<u64>().unwrap() << 10
    }

    #[track_caller]
    pub fn wait_for_stdout(&self, words: &str) {
        wait_until(format_args!("{} to print {words:?}", self.name), || {
            let (ended, found) = (self.exit_status(), self.stdout().contains(words));
            assert!(found || ended.is_none(), "{} has ended:\n{}", self.name, self.stderr());
            found
        });
    }

    #[track_caller]
    pub fn wait(mut self) -> Ended {
        let status = wait_for(format_args!("{} to end", self.name), || self.exit_status());
        self.stdout.finish();
        self.stderr.finish();
        let stdout = std::mem::take(&mut *self.stdout.bytes.lock().unwrap());
        Ended { status, stdout, stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let child = self.child.get_mut().unwrap_or_else(|poisoned| poisoned.into_inner());
        _ = child.kill().and_then(|()| child.wait());
    }
}

impl Ended {
    /// Standard output, of a process that must have succeeded.
    #[track_caller]
    pub fn bytes(self) -> Vec<u8> {
        assert!(self.status.success(), "{}:\n{}", self.status, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.bytes()).unwrap()
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_slice(&self.bytes()).unwrap()
    }

    /// Checks the exit status, and that standard error has each of `words`.
    #[track_caller]
    pub fn assert_fails(&self, code: i32, words: &[&str]) {
        let said = words.iter().all(|word| self.stderr.contains(word));
        let (status, stderr) = (self.status, &self.stderr);
        assert!(
            said && status.code() == Some(code),
            "not {code} and {words:?} but {status}:\n{stderr}"
        );
    }
}

/// Runs a system tool, which must succeed. Debian keeps some out of a plain user's `PATH`.
#[track_caller]
pub(super) fn tool(args: &[&str], input: &str) -> String {
    let mut command = Command::new(args[0]);
    let path = std::env::var("PATH").unwrap_or_default();
    command.args(&args[1..]).env("PATH", format!("{path}:/usr/sbin:/sbin"));
    let ended = Process::run(command, input.as_bytes());
    assert!(ended.status.success(), "{args:?} failed on {input:?}: {}", ended.stderr);
    ended.text()
}
