//! Children that end with the test.

use std::{
    env,
    io::{BufRead, BufReader, Read},
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::{Arc, Mutex},
    thread::{self, JoinHandle},
};

use crate::eventually;

/// The binary under test.
pub fn binary() -> PathBuf {
    // A test's executable is in `deps`, one level below the binaries.
    let built = || Some(env::current_exe().ok()?.parent()?.with_file_name("fastset"));
    let path = env::var_os("FASTSET").map(PathBuf::from).or_else(built).unwrap_or_default();
    assert!(path.is_file(), "there is no binary at {path:?}: run `cargo build`, or set FASTSET to its full path");
    path
}

/// Runs a command of the binary to its end.
pub async fn run(arguments: &[&str]) -> Ended {
    Process::start(arguments).ended().await
}

/// How a process ended, and all that it printed.
#[derive(Debug)]
pub struct Ended {
    /// None if a signal killed it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ended {
    /// The standard output of a process that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.stdout
    }

    /// Checks that it failed in good order, with an error that has all these words.
    #[track_caller]
    pub fn assert_failure(&self, words: &[&str]) {
        let is_clear = words.iter().all(|word| self.stderr.contains(word)) && !self.stderr.contains("panicked");
        assert!(self.code == Some(1) && is_clear, "expected a failure with {words:?}: {self:#?}");
    }
}

/// One of a child's outputs, read as it comes so that the child never blocks on it.
struct Captured {
    text: Arc<Mutex<String>>,
    reader: JoinHandle<()>,
}

impl Captured {
    fn of(pipe: Option<impl Read + Send + 'static>) -> Self {
        let (text, pipe) = (Arc::<Mutex<String>>::default(), pipe.expect("the output is piped"));
        let written = text.clone();
        let append = move |line: String| written.lock().expect("no reader panics").push_str(&(line + "\n"));
        Self {
            text,
            reader: thread::spawn(move || BufReader::new(pipe).lines().map_while(Result::ok).for_each(append)),
        }
    }

    fn text(&self) -> String {
        self.text.lock().expect("no reader panics").clone()
    }
}

/// A run of the binary, which can be started again with the same arguments.
pub struct Process {
    words: Vec<String>,
    child: Child,
    stdout: Captured,
    stderr: Captured,
}

impl Process {
    pub fn start(arguments: &[&str]) -> Self {
        Self::start_through(&[], arguments)
    }

    /// Starts the binary through a command that ends by executing it, such as `nsenter`.
    pub fn start_through(wrapper: &[&str], arguments: &[&str]) -> Self {
        Self::spawn([wrapper, &[crate::text(&binary())], arguments].concat().into_iter().map(str::to_owned).collect())
    }

    fn spawn(words: Vec<String>) -> Self {
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        for (name, _) in env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("FASTSET_")) {
            command.env_remove(name);
        }
        let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot start {words:?}: {error}"));
        Self { stdout: Captured::of(child.stdout.take()), stderr: Captured::of(child.stderr.take()), words, child }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    pub fn stderr(&self) -> String {
        self.stderr.text()
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Sends SIGKILL, and waits for the end.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Kills the process if it still runs, and starts it again.
    pub fn restart(&mut self) {
        self.kill();
        *self = Self::spawn(self.words.clone());
    }

    /// Sends a signal by its name, such as `TERM` or `STOP`.
    pub fn signal(&mut self, name: &str) {
        assert!(self.is_running(), "{:?} has ended", self.words);
        let sent = Command::new("sh").args(["-c", &format!("kill -s {name} {}", self.id())]).status();
        assert!(sent.is_ok_and(|status| status.success()), "cannot send {name}");
    }

    /// Waits for the process to end by itself.
    pub async fn ended(&mut self) -> Ended {
        let what = format!("{:?} ends", self.words);
        let is_read = |process: &Self| process.stdout.reader.is_finished() && process.stderr.reader.is_finished();
        eventually(&what, async || !self.is_running() && is_read(self)).await;
        let code = self.child.wait().expect("it has ended").code();
        Ended { code, stdout: self.stdout(), stderr: self.stderr() }
    }

    /// Waits until `condition` holds, and fails at once if the process ends first.
    pub async fn until(&mut self, what: &str, mut condition: impl AsyncFnMut() -> bool) {
        eventually(what, async || {
            assert!(self.is_running(), "{:?} ended before {what}", self.words);
            condition().await
        })
        .await;
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!("---- the log of {:?}\n{}", &self.words[1..], self.stderr());
        }
    }
}
