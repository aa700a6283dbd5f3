//! The example contracts, built into the library.

use include_dir::{Dir, File, include_dir};

use crate::{Failure, Scenario};

static FOLDER: Dir = include_dir!("$CARGO_MANIFEST_DIR/examples");

/// An example contract and the scenario that tests it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Example {
    /// The file's path without `.setl`. Those under `races/` are unproved on purpose.
    pub name: &'static str,
    /// What it is, in one line.
    pub description: &'static str,
    /// One template.
    pub source: &'static str,
    pub scenario: &'static str,
}

impl Example {
    /// Parses the example's scenario, with the other examples that it uses.
    pub fn load(&self) -> Result<Scenario, Failure> {
        let folder = &self.name[..self.name.rfind('/').map_or(0, |slash| slash + 1)];
        let read = |path: &str| text_of(&format!("{folder}{path}")).map(str::to_owned).ok_or("no such example".into());
        Scenario::parse_with(&format!("{}.scenario", self.name), self.scenario, read)
    }
}

/// Every example, by name, with those that show a race last.
pub fn examples() -> Vec<Example> {
    let example = |(path, source): (&'static str, &'static str)| {
        let name = path.strip_suffix(".setl")?;
        let description = source.lines().next()?.trim_start_matches("// ");
        Some(Example { name, description, source, scenario: text_of(&format!("{name}.scenario"))? })
    };
    example_files().into_iter().filter_map(example).collect()
}

/// The path and text of every file among the examples, scenarios and the verifier included.
pub fn example_files() -> Vec<(&'static str, &'static str)> {
    let files = FOLDER.files().chain(FOLDER.get_dir("races").into_iter().flat_map(Dir::files));
    files.filter_map(|file: &File| Some((file.path().to_str()?, file.contents_utf8()?))).collect()
}

fn text_of(path: &str) -> Option<&'static str> {
    FOLDER.get_file(path)?.contents_utf8()
}
