//! The checker's verdict on a template, with what the search adds to it.

use annotate_snippets::Level;
use fastset_protocol::text::visible;
use fastset_setl::{Error, Finding, Outline, split_templates};
use serde::Serialize;

use crate::{
    names::mentions,
    orders::indent,
    search::{Budget, Goal, Race, Search, Subject, explore},
    source::{Source, offset, position},
};

/// All that is known about one template.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub name: String,
    /// Whether it is proved weakly independent, for any arguments.
    pub proved: bool,
    /// What stands in the way of a proof, each with its accesses and a hint at the safe idiom.
    pub reasons: Vec<Finding>,
    /// Likely mistakes, which do not bear on the verdict.
    pub warnings: Vec<Warning>,
    /// A race for each pair of blocks in which the search found one, and two where equal and unequal calls go wrong in
    /// different ways. An unproved template may have none.
    pub races: Vec<Race>,
    #[serde(skip)]
    source: String,
}

/// A likely mistake.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Warning {
    /// `W801` and `W802` for a claim that can be forged, `W803` for a block that was never valid.
    pub code: String,
    pub message: String,
    pub hint: String,
    /// From 1.
    pub line: usize,
    /// From 1, in characters.
    pub column: usize,
}

/// Checks one template, and searches for a race if it is unproved. The result depends on the arguments alone.
///
/// This keeps a processor busy for as long as the budget lasts.
pub fn check(source: &str, budget: Budget) -> Result<Report, Error> {
    let verdict = fastset_setl::check(source)?;
    let subject = Subject::new(source)?;
    let goal = if verdict.is_proved() { Goal::ValidCalls } else { Goal::Explain(&verdict.obstacles) };
    let search = explore(&subject, budget, goal);
    let mut warnings: Vec<_> = verdict.warnings.iter().map(from_finding).collect();
    warnings.extend(chosen_issuers(&subject));
    warnings.extend(never_valid(source, &subject.outline, &search));
    warnings.sort_by_key(|warning| (warning.line, warning.column));
    let (name, proved) = (subject.name.clone(), verdict.is_proved());
    Ok(Report { name, proved, reasons: verdict.obstacles, warnings, races: search.races, source: source.to_owned() })
}

/// Checks each template of a `.setl` file. Lines and columns are the file's.
pub fn check_file(text: &str, budget: Budget) -> Result<Vec<Report>, Error> {
    split_templates(text)?.iter().map(|template| check(&template.in_place(), budget)).collect()
}

fn from_finding(finding: &Finding) -> Warning {
    let (line, column) = finding.labels.first().map_or((1, 1), |label| (label.line, label.column));
    Warning { code: finding.code.clone(), message: finding.message.clone(), hint: finding.hint.clone(), line, column }
}

/// An issuer that the caller names, and that the block uses for nothing else, is no better than none.
fn chosen_issuers(subject: &Subject) -> Vec<Warning> {
    let mut warnings = Vec::new();
    for (index, block) in subject.outline.blocks.iter().enumerate() {
        for asked in subject.claims_asked(index) {
            let Some([issuer]) = asked.issuer else { continue };
            let is_parameter = block.parameters.iter().any(|parameter| parameter.name == issuer.text);
            if is_parameter && subject.body(index).iter().filter(|word| word.text == issuer.text).count() == 1 {
                let (line, column) = position(subject.source, issuer.start);
                let message = format!("the caller of `{}` chooses the issuer, and so can forge this claim", block.name);
                let hint = "take the issuer from a template parameter, or guard it".to_owned();
                warnings.push(Warning { code: "W802".into(), message, hint, line, column });
            }
        }
    }
    warnings
}

fn never_valid(source: &str, outline: &Outline, search: &Search) -> Vec<Warning> {
    let warn = |(name, why): &(String, String)| {
        let line = outline.blocks.iter().find(|block| block.name == *name).map(|block| block.line);
        let line = line.unwrap_or_else(|| position(source, crate::words::code_words(source)[0].start).0);
        let column = source.lines().nth(line - 1).unwrap_or_default().chars().take_while(|c| c.is_whitespace()).count();
        let message = format!("`{name}` was never valid in the search");
        let hint =
            format!("look for a guard that cannot hold, or test it in a scenario. One attempt ended with: {why}");
        Warning { code: "W803".into(), message, hint, line, column: column + 1 }
    };
    search.never_valid.iter().map(warn).collect()
}

impl Report {
    /// The report as a compiler would print it, safe for a terminal. `name` is what to call the source.
    pub fn render(&self, name: &str) -> String {
        let source = Source { name: name.to_owned(), text: self.source.clone() };
        let mut parts: Vec<_> = self.reasons.iter().map(|reason| reason.render(name)).collect();
        for Warning { code, message, hint, line, column } in &self.warnings {
            let remark = source.failure_from(offset(&source.text, *line, *column), message);
            parts.push(remark.with_code(code).with_hint(hint).render(Level::WARNING));
        }
        for race in &self.races {
            let [one, other] = &race.blocks;
            let scenario = indent(&race.scenario_beside(name), "    ");
            parts.push(format!("race between `{one}` and `{other}`, which `fastset run` replays:\n\n{scenario}"));
        }
        if !self.proved && self.races.is_empty() {
            parts.push(self.no_race());
        }
        parts.push(format!("{name}: {} is {}", self.name, if self.proved { "proved" } else { "unproved" }));
        visible(&parts.join("\n\n")).into_owned()
    }

    fn no_race(&self) -> String {
        let accesses = self.reasons.iter().take(1).flat_map(|reason| &reason.labels);
        let accesses: Vec<_> = accesses.map(|label| format!("`{}` on line {}", label.excerpt[1], label.line)).collect();
        let doubt = match accesses.as_slice() {
            [] => String::new(),
            [read] => format!(" The checker could not show that other lanes leave {read} alone."),
            _ => format!(" The checker could not reconcile {}.", accesses.join(" with ")),
        };
        let held_back = match mentions(&self.source, "admit") {
            true => " The search does not hold a certificate back until its `admit` is false, but a sender can.",
            false => "",
        };
        format!("The search found no race, but it is bounded, so there may be one.{doubt}{held_back}")
    }
}
