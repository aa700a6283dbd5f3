//! `fastset examples`: the example contracts that are built into the binary.

use std::{
    fs,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::Context;
use fastset_protocol::text::visible;
use fastset_scenario::{example_files, examples};

use super::count;
use crate::files::{self, Readers};

#[derive(clap::Args)]
pub struct Args {
    /// Write the examples and their scenarios into this folder, keeping any file that is there. Without it, list them
    #[arg(value_name = "DIR")]
    folder: Option<PathBuf>,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.folder {
        Some(folder) => write(&folder)?,
        None => list(),
    }
    Ok(ExitCode::SUCCESS)
}

fn list() {
    let examples = examples();
    let width = examples.iter().map(|example| example.name.len()).max().unwrap_or(0);
    examples.iter().for_each(|example| say!("{:width$}  {}", example.name, example.description));
    note!("\n`fastset examples DIR` writes them out, each with a scenario.");
}

fn write(folder: &Path) -> anyhow::Result<()> {
    let shown = |path: &Path| visible(&path.to_string_lossy()).into_owned();
    let mut written = 0;
    for (name, text) in example_files() {
        let path = folder.join(name);
        let parent = files::folder_of(&path);
        fs::create_dir_all(parent).with_context(|| format!("cannot create the folder {}", parent.display()))?;
        if path.symlink_metadata().is_err() {
            files::create(&path, text, Readers::Anyone)?;
            written += 1;
        } else if !fs::read(&path).is_ok_and(|present| present == text.as_bytes()) {
            say!("Kept {}, which differs from the example.", shown(&path));
        }
    }
    say!(
        "Wrote {} to {}. Try: fastset run {}",
        count(written, "file"),
        shown(folder),
        shown(&folder.join("kudos.scenario"))
    );
    Ok(())
}
