//! The example contracts that the playground offers, embedded from `examples/`.

use std::sync::LazyLock;

use include_dir::{Dir, File, include_dir};

static FOLDER: Dir = include_dir!("$CARGO_MANIFEST_DIR/examples");

/// The keys that every playground has, in the order in which they take the parts of a scenario's other people.
const KEYS: [&str; 3] = ["bob", "carol", "alice"];

/// The safe examples by name, then the unsafe ones.
pub(crate) static EXAMPLES: LazyLock<Vec<Example>> = LazyLock::new(|| {
    let mut examples: Vec<_> = sources().filter_map(Example::read).collect();
    examples.sort_by_key(|example| (example.is_unsafe(), example.name));
    examples
});

pub(crate) struct Example {
    /// The file's path without its extension, such as `races/last_seat`.
    pub(crate) name: &'static str,
    pub(crate) source: &'static str,
    /// The arguments with which its scenario deploys it.
    pub(crate) arguments: String,
    /// Statements that deploy the other contracts that the arguments name.
    pub(crate) prelude: String,
}

impl Example {
    fn read(file: &'static File) -> Option<Self> {
        let (name, source) = (file.path().to_str()?.strip_suffix(".setl")?, file.contents_utf8()?);
        let scenario = FOLDER.get_file(format!("{name}.scenario")).and_then(File::contents_utf8).unwrap_or("");
        let mut prelude = String::new();
        let deployment = deployments(scenario).find(|deployment| deployment.template == template_name(source));
        let arguments = deployment.map(|found| resolve(found.arguments, scenario, &mut prelude)).unwrap_or_default();
        Some(Self { name, source, arguments, prelude })
    }

    /// Whether it is there to show a race.
    pub(crate) fn is_unsafe(&self) -> bool {
        self.name.starts_with("races/")
    }

    pub(crate) fn title(&self) -> String {
        let words = self.name.trim_start_matches("races/").replace('_', " ");
        let mut letters = words.chars();
        letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
    }
}

fn sources() -> impl Iterator<Item = &'static File<'static>> {
    let files = FOLDER.files().chain(FOLDER.dirs().flat_map(Dir::files));
    files.filter(|file| file.path().extension().is_some_and(|extension| extension == "setl"))
}

fn is_name_part(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

fn template_name(source: &str) -> &str {
    let header = source.lines().find(|line| !line.is_empty() && !line.starts_with("//")).unwrap_or("");
    header.trim_start_matches("parallel ").split(|character| !is_name_part(character)).next().unwrap_or("")
}

/// A scenario's line `who: name = contract(TEMPLATE[arguments])`.
struct Deployment<'a> {
    name: &'a str,
    template: &'a str,
    arguments: &'a str,
}

fn deployments(scenario: &str) -> impl Iterator<Item = Deployment<'_>> {
    scenario.lines().filter(|line| !line.starts_with("refuse")).filter_map(|line| {
        let (before, call) = line.split_once(" = contract(")?;
        let (template, arguments) = call.split_once("])")?.0.split_once('[')?;
        Some(Deployment { name: before.rsplit(' ').next()?, template, arguments })
    })
}

/// The arguments with the scenario's people replaced by the playground's keys. Each contract that they name is added
/// to `prelude`.
fn resolve(arguments: &str, scenario: &str, prelude: &mut String) -> String {
    let mut spare_keys = KEYS.into_iter().filter(|key| !arguments.contains(key)).chain(KEYS.into_iter().cycle());
    let (mut resolved, mut is_quoted) = (String::new(), false);
    for piece in arguments.split_inclusive(|character| !is_name_part(character)) {
        let (word, rest) = piece.split_at(piece.find(|character| !is_name_part(character)).unwrap_or(piece.len()));
        let is_name = !is_quoted && word.starts_with(char::is_lowercase) && !["true", "false"].contains(&word);
        let is_person = is_name && !KEYS.contains(&word) && !deploy(word, scenario, prelude);
        resolved.extend([if is_person { spare_keys.next().unwrap_or(word) } else { word }, rest]);
        is_quoted ^= rest == "\"";
    }
    resolved
}

/// Adds the deployment of the scenario's contract `name` to `prelude`, if it has one of that name.
fn deploy(name: &str, scenario: &str, prelude: &mut String) -> bool {
    let Some(deployment) = deployments(scenario).find(|deployment| deployment.name == name) else { return false };
    let mut texts = sources().filter_map(File::contents_utf8);
    let Some(source) = texts.find(|source| template_name(source) == deployment.template) else { return false };
    if !prelude.contains(&format!("\n{name} = contract(")) {
        let arguments = resolve(deployment.arguments, scenario, prelude);
        prelude.push_str(&format!("{name}_code = template({source});\n{name} = contract({name}_code[{arguments}]);\n"));
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn people_become_keys_and_contracts_are_deployed_first() {
        let scenario = "mint: coin = contract(TOKEN[\"a judge\", 1])\n";
        let mut prelude = String::new();
        let arguments = resolve("coin, {judge, bob}, \"judge\", 5", scenario, &mut prelude);
        assert_eq!(arguments, "coin, {carol, bob}, \"judge\", 5");
        assert!(prelude.ends_with("\ncoin = contract(coin_code[\"a judge\", 1]);\n"), "{prelude}");
    }
}
