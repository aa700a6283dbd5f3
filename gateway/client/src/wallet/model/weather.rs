//! How the gateway and the validators behave during one step.

use rand::{RngExt, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

use super::history::History;

/// The default is fair weather.
#[derive(Clone, Debug, Default)]
pub struct Weather {
    /// The validators that do not answer.
    pub hung: Vec<usize>,
    /// A submission reaches only this many of the others.
    pub reach: Option<usize>,
    pub submission: Told,
    pub look: Look,
    /// A quorum of votes is kept secret.
    pub hides_certificate: bool,
    /// The last certificate is denied, as by a gateway that is behind.
    pub is_behind: bool,
    /// A round is closed, and the answer is lost.
    pub loses_reports: bool,
    /// Rivals are shown without their text.
    pub lacks_texts: bool,
    /// The last validator reports votes for the nonce's first message that it never cast.
    pub has_false_reporter: bool,
    pub history: History,
    /// The lane is shown as it was when this nonce was free.
    pub pretends_nonce: Option<u64>,
}

/// What the wallet is told of a submission, whatever became of it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Told {
    #[default]
    Truth,
    Outage,
    Refused,
    Expired,
    Superseded,
    Skipped,
    Pruned,
}

/// How a question about the lane is answered.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Look {
    #[default]
    Prompt,
    Slow,
    Outage,
}

impl Weather {
    pub fn draw(random: &mut ChaCha8Rng, size: usize) -> Self {
        let hung_count = *[0, 0, 1, 1, 1, 1, 1, 1, 1, 2].choose(random).unwrap();
        let hung = Vec::from_iter(0..size).sample(random, hung_count).copied().collect();
        if random.random_bool(0.2) {
            return Self { hung, ..Self::default() };
        }
        use Told::*;
        let told = [Truth, Truth, Outage, Outage, Outage, Refused, Refused, Expired, Superseded, Skipped];
        Self {
            hung,
            reach: random.random_bool(0.8).then(|| random.random_range(0..size - 1)),
            submission: *told.choose(random).unwrap(),
            look: match random.random_range(0..20) {
                0 => Look::Slow,
                1 | 2 => Look::Outage,
                _ => Look::Prompt,
            },
            hides_certificate: random.random_bool(0.2),
            is_behind: random.random_bool(0.1),
            loses_reports: random.random_bool(0.1),
            lacks_texts: random.random_bool(0.3),
            has_false_reporter: random.random_bool(0.3),
            ..Self::default()
        }
    }

    /// The same weather at a gateway that may prune, and lie about that.
    pub fn with_pruning(self, random: &mut ChaCha8Rng) -> Self {
        let submission = if random.random_bool(0.1) { Told::Pruned } else { self.submission };
        Self { history: History::draw(random), submission, ..self }
    }

    /// Whether a payment on a free lane must go through.
    pub fn allows_payment(&self) -> bool {
        self.hung.len() <= 1
            && self.reach.is_none()
            && self.submission == Told::Truth
            && self.look != Look::Outage
            && !self.hides_certificate
            && !self.is_behind
            && self.history.is_honest()
    }
}
