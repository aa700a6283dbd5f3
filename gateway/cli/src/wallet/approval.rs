//! Asking a command of the user's whether to sign.

use std::{ffi::OsString, io, process::Stdio, time::Duration};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    process::{Child, Command},
    time::timeout,
};

/// How much of each of the command's outputs is kept for the log. The rest is read and dropped.
const MAX_REASON_BYTES: u64 = 512;
/// How long output is awaited after the command has ended, as something that it started may hold the pipes open.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(100);

/// What the command said.
#[derive(Debug, PartialEq)]
pub enum Answer {
    Approved,
    /// It ended with a status other than 0. This is the start of what it printed.
    Rejected(String),
    /// It timed out or was killed.
    Failed(String),
}

/// Runs the command with `input` on its standard input. It is an error only if the command cannot be run.
pub async fn ask(command: &[OsString], input: &[u8], limit: Duration) -> io::Result<Answer> {
    let (program, arguments) = command.split_first().ok_or(io::ErrorKind::InvalidInput)?;
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    #[cfg(unix)]
    command.process_group(0);
    let mut group = Group(command.spawn()?);
    let (stdin, stdout, stderr) = (group.0.stdin.take(), group.0.stdout.take(), group.0.stderr.take());
    let (mut out, mut err) = (Vec::new(), Vec::new());
    let status = {
        let feed = async {
            if let Some(mut stdin) = stdin {
                // A command is free to decide without reading all of its input.
                let _ = stdin.write_all(input).await;
            }
        };
        let mut pipes = std::pin::pin!(async { tokio::join!(feed, drain(stdout, &mut out), drain(stderr, &mut err)) });
        let ended = async {
            tokio::select! {
                status = group.0.wait() => {
                    let _ = timeout(DRAIN_TIMEOUT, &mut pipes).await;
                    status
                }
                _ = &mut pipes => group.0.wait().await,
            }
        };
        timeout(limit, ended).await
    };
    let Ok(status) = status else { return Ok(Answer::Failed(format!("no answer in {} s", limit.as_secs_f32()))) };
    let (status, printed) = (status?, String::from_utf8_lossy(&[out, err].concat()).trim().to_owned());
    Ok(match status.code() {
        Some(0) => Answer::Approved,
        Some(_) => Answer::Rejected(if printed.is_empty() { status.to_string() } else { printed }),
        None => Answer::Failed(status.to_string()),
    })
}

async fn drain(pipe: Option<impl AsyncRead + Unpin>, kept: &mut Vec<u8>) {
    let Some(mut pipe) = pipe else { return };
    // The exit status alone decides, so output that cannot be read is only a poorer log.
    let _ = (&mut pipe).take(MAX_REASON_BYTES).read_to_end(kept).await;
    let _ = tokio::io::copy(&mut pipe, &mut tokio::io::sink()).await;
}

/// A command that leads a process group. If it is still running when dropped, all that it started dies with it.
struct Group(Child);

impl Drop for Group {
    fn drop(&mut self) {
        // There is an id only until the child is reaped, so it cannot have passed to another process. The standard
        // library cannot signal a group, and every Unix has a shell that can.
        if let Some(id) = self.0.id().filter(|_| cfg!(unix)) {
            let mut kill = std::process::Command::new("/bin/sh");
            let _ = kill.args(["-c", &format!("kill -s KILL -- -{id}")]).stderr(Stdio::null()).status();
        }
    }
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    async fn run(script: &str, limit: Duration) -> Answer {
        ask(&["sh", "-c", script].map(OsString::from), &vec![b'x'; 1 << 20], limit).await.unwrap()
    }

    #[tokio::test]
    async fn only_status_zero_approves() {
        let limit = Duration::from_secs(60);
        assert_eq!(run("exit 0", limit).await, Answer::Approved);
        assert_eq!(run("cat; exit 0", limit).await, Answer::Approved);
        assert_eq!(run("cat >/dev/null; echo too much >&2; exit 1", limit).await, Answer::Rejected("too much".into()));
        assert_eq!(run("cat; exit 1", limit).await, Answer::Rejected("x".repeat(MAX_REASON_BYTES as usize)));
        assert!(matches!(run("kill -s KILL $$", limit).await, Answer::Failed(_)));
        assert!(matches!(run("sleep 60; exit 0", Duration::from_millis(50)).await, Answer::Failed(_)));
        assert!(ask(&["/no/such/command".into()], b"", limit).await.is_err());
    }
}
