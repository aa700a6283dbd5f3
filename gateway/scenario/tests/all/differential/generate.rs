//! Random templates that lie close to the border of what the checker proves.
//!
//! A template is one or two *motifs* and some noise. A motif is a pair of fragments that contend for one place, with a
//! random choice at each point where a rule applies; the fragments go into blocks of random kinds.

use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

const FIELDS: [(&str, &str); 11] = [
    ("n", "Int"),
    ("k", "Int"),
    ("flag", "Bool"),
    ("s", "Set"),
    ("l", "List"),
    ("m", "Address -> Int"),
    ("marks", "Address -> Bool"),
    ("groups", "Address -> Set"),
    ("tally", "Int -> Int"),
    ("out", "Address -> Int"),
    ("boss", "Address"),
];
const PARAMETERS: [(&str, &str); 3] = [("v", "Int"), ("a", "Address"), ("code", "Claims")];

/// In a fragment, these stand for the acting account and for its owner.
const ME: &str = "$me";
const OWNER: &str = "$owner";

const RACING: &[&str] = &["instance", "instance", "instance", "instance", "instance constructor"];
const ANY: &[&str] = &["instance", "instance", "", "", "instance constructor"];
const CALLED: &[&str] = &["instance", ""];
const INSTANCE: &[&str] = &["instance"];

/// Two fragments, each with the kinds of block that suit it.
struct Motif([(String, &'static [&'static str]); 2]);

struct Generator {
    dice: ChaCha8Rng,
    /// Statements for the constructor.
    opening: Vec<String>,
    /// Contract blocks that lead to states which the motifs need.
    steering: Vec<&'static str>,
    parallel: bool,
}

/// Templates that all differ, always in the same order.
pub fn templates() -> impl Iterator<Item = String> {
    let mut seen = std::collections::HashSet::new();
    (0..).map(template).filter(move |source| seen.insert(source.clone()))
}

fn template(seed: u64) -> String {
    let mut generator =
        Generator { dice: ChaCha8Rng::seed_from_u64(seed), opening: Vec::new(), steering: Vec::new(), parallel: false };
    generator.parallel = generator.chance(8);
    let mut blocks: Vec<(&str, String)> = Vec::new();
    for _ in 0..1 + usize::from(generator.chance(5)) {
        let mut last = None;
        for (fragment, kinds) in generator.motif().0 {
            let kind = generator.pick(kinds);
            let joins = kind == "instance constructor" || generator.chance(if last.is_some() { 3 } else { 2 });
            match blocks.iter().rposition(|(other, _)| *other == kind).filter(|_| joins) {
                Some(index) => blocks[*last.insert(index)].1 += &format!(" {fragment}"),
                None => {
                    last = Some(blocks.len());
                    blocks.push((kind, fragment));
                }
            }
        }
    }
    if generator.chance(5) {
        let (noise, index) = (generator.statement(), generator.dice.random_range(0..blocks.len()));
        let body = &mut blocks[index].1;
        *body = if generator.chance(2) { format!("{noise} {body}") } else { format!("{body} {noise}") };
    }
    blocks.extend(generator.steering.iter().map(|body| ("", body.to_string())));
    generator.write_out(&blocks)
}

fn mentions(text: &str, name: &str) -> bool {
    text.split(|character: char| !character.is_alphanumeric()).any(|word| word == name)
}

fn declarations(text: &str, among: &[(&str, &str)]) -> Vec<String> {
    among.iter().filter(|(name, _)| mentions(text, name)).map(|(name, ty)| format!("{name} : {ty}")).collect()
}

fn block(index: usize, kind: &str, body: &str) -> String {
    let me = if kind.is_empty() { "contract" } else { "instance" };
    let body = body.replace(OWNER, &format!("{me}.owner")).replace(ME, me);
    if kind != "instance constructor" {
        return format!("{kind} b{index}({}) {{ {body} }}", declarations(&body, &PARAMETERS).join(", "))
            .trim()
            .to_owned();
    }
    let given = [("v", "v = time % 3 - 1; "), ("a", "a = contract.owner; "), ("code", "code = skip; ")];
    let given: String = given.iter().filter(|(name, _)| mentions(&body, name)).map(|(_, text)| *text).collect();
    format!("{kind} {{ {given}{body} }}")
}

impl Generator {
    fn chance(&mut self, one_in: u32) -> bool {
        self.dice.random_ratio(1, one_in)
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices.choose(&mut self.dice).unwrap()
    }

    fn write_out(&self, blocks: &[(&str, String)]) -> String {
        let mut members: Vec<_> =
            blocks.iter().enumerate().map(|(index, (kind, body))| block(index, kind, body)).collect();
        if !self.opening.is_empty() {
            members.insert(0, format!("constructor {{ {} }}", self.opening.join(" ")));
        }
        let members = members.join("\n    ");
        let fields: String = declarations(&members, &FIELDS).iter().map(|field| format!("{field}; ")).collect();
        let own = if mentions(&members, "own") { "instance own : Int;" } else { "" };
        let parameters = declarations(&members, &[("A", "Address"), ("B", "Address")]);
        let parameters = if parameters.is_empty() { String::new() } else { format!("[{}]", parameters.join(", ")) };
        format!("{}RANDOM{parameters}:\n    {fields}{own}\n    {members}", if self.parallel { "parallel " } else { "" })
    }

    fn key(&mut self) -> &'static str {
        self.pick(&["a", "a", OWNER, OWNER, ME, "contract.owner"])
    }

    fn int_place(&mut self) -> String {
        if self.chance(3) { format!("m[{}]", self.key()) } else { "n".to_owned() }
    }

    /// The same field, perhaps under another key.
    fn near(&mut self, place: &str) -> String {
        if place == "n" { place.to_owned() } else { format!("m[{}]", self.key()) }
    }

    fn motif(&mut self) -> Motif {
        match self.dice.random_range(0..20) {
            0..4 => self.number_read(),
            4..6 => self.collection_read(),
            6..8 => self.two_writes(),
            8..11 => self.sign(),
            11..12 => self.debit(),
            12..14 => self.pins(),
            14..16 => self.turns(),
            16..19 => self.outside(),
            _ => Motif([(self.statement() + &self.statement(), RACING), (self.statement() + &self.statement(), ANY)]),
        }
    }

    /// A use of an `Int` that is monotone, or looked at only at admission, or nearly so.
    fn use_of_number(&mut self, place: &str) -> String {
        let safe = ["X >= 1;", "0 < X or k > 5;", "admit X == 0;", "verify($owner, X + 1);"];
        let unsafe_ =
            ["X == 0;", "1 > X;", "1 - X >= 1;", "0 - X > -1;", "tally[X] += 1;", "X in {0};", "out[$me] := X;"];
        let passed = ["claim(X);", "claim(verify($owner, X));", "claim(transfer($me, X));"];
        match self.dice.random_range(0..10) {
            0..2 => self.pick(&safe).replace('X', place),
            2..6 => self.pick(&unsafe_).replace('X', place),
            6..8 => self.pick(&passed).replace('X', place),
            _ => self.use_of_truth(&format!("{place} >= 1")),
        }
    }

    fn use_of_truth(&mut self, truth: &str) -> String {
        self.pick(&["X;", "X or k > 5;", "not X;", "not (X and true);", "if (X) { out[$me] += 1; }"])
            .replace('X', truth)
    }

    fn number_read(&mut self) -> Motif {
        let place = self.int_place();
        let write = self.pick(&["X += 1;", "X += 1;", "v > 0; X += v;", "X max= v;"]).replace('X', &place);
        let read = self.near(&place);
        Motif([(write, RACING), (self.use_of_number(&read), ANY)])
    }

    fn collection_read(&mut self) -> Motif {
        let (key, other) = (self.key(), self.key());
        let (write, read) = match self.dice.random_range(0..8) {
            0 => (format!("s.add({key});"), format!("{other} in s")),
            1..3 => (format!("s.add({key});"), self.pick(&["size(s) >= 1", "size(s) < 1", "s == {}"]).to_owned()),
            3 => (format!("marks[{key}] := true;"), format!("marks[{other}]")),
            4 => (format!("groups[{key}].add(a);"), format!("$me in groups[{other}] or size(groups[a]) > 0")),
            _ => {
                self.opening.push("m[contract.owner] := -1;".to_owned());
                let read = self.pick(&["size(m) >= 1;", "a in m;", "m[a] >= -1;"]);
                return Motif([("m[a] += 1;".to_owned(), RACING), (read.to_owned(), ANY)]);
            }
        };
        Motif([(write, RACING), (self.use_of_truth(&read), ANY)])
    }

    fn two_writes(&mut self) -> Motif {
        let place = self.int_place();
        let writes = match self.dice.random_range(0..5) {
            0..3 => &["X += v;", "X -= 1;", "X max= v;", "X min= v;", "X := v;"][..],
            3 => &["s.add(a);", "s.add($me);", "s.remove(a);", "s.remove($owner);", "s := {};"],
            _ => &["flag := true;", "flag := v > 0;", "l.next($me);"],
        };
        let other = self.near(&place);
        Motif([(self.pick(writes).replace('X', &place), RACING), (self.pick(writes).replace('X', &other), ANY)])
    }

    /// An addition whose amount may or may not be shown to be at least zero.
    fn sign(&mut self) -> Motif {
        let shown =
            ["v > 0;", "transfer(contract, v);", "not v < 0;", "if (a == contract) { v > 0; } else { v == 0; }"];
        let not_shown = ["", "v > -2;", "v > 0 or v < 0;", "claim(transfer(contract, v));"];
        let addition = match self.dice.random_range(0..12) {
            0..2 => format!("{} n += v;", self.pick(&shown)),
            2..4 => format!("{} n += v;", self.pick(&not_shown)),
            4..6 => return self.admitted(),
            6..8 => format!("if ({}) {{ v > 0; }} n += v;", self.pick(&["a == contract", "v == 2"])),
            8..10 => format!("v > 0; {} n += v;", self.pick(&["v = 0 - v;", "if (v == 1) { v = -1; }"])),
            _ => {
                self.pick(&["own >= 0; own -= 1; n += own;", "out[$me] >= 0; out[$me] := v; n += out[$me];"]).to_owned()
            }
        };
        Motif([(addition, INSTANCE), ("n >= 0;".to_owned(), ANY)])
    }

    /// What `admit` saw may no longer hold when the message settles.
    fn admitted(&mut self) -> Motif {
        let guard = self.pick(&["admit not flag;", "admit flag == false;"]);
        let other = self.pick(&["flag; n := 2;", "flag; out[$me] := n;"]);
        self.steering.push("flag := true;");
        Motif([(format!("{guard} n += 1;"), INSTANCE), (other.to_owned(), &[""])])
    }

    /// A token, and what goes wrong with one.
    fn debit(&mut self) -> Motif {
        self.parallel = self.chance(2);
        let from = self.pick(&[OWNER, OWNER, OWNER, ME, "a"]);
        let spend = format!("v > 0; m[{from}] >= v; m[{from}] -= v; m[{}] += v;", self.key());
        Motif([(spend, INSTANCE), ("m[a] += 1;".to_owned(), CALLED)])
    }

    /// A write that is safe only if one lane makes it.
    fn pins(&mut self) -> Motif {
        self.parallel = self.chance(3);
        let pin = self.pick(&["A", "A", "contract.owner", "boss", "a"]);
        let guard =
            self.pick(&["$owner == X;", "$owner == X;", "X == $owner and v > 0;", "$owner != X;"]).replace('X', pin);
        self.opening.extend((pin == "boss").then(|| "boss := A;".to_owned()));
        let second = match self.dice.random_range(0..4) {
            0 => ("$owner == B; n := 7;".to_owned(), INSTANCE),
            1 => (self.pick(&["n := 7;", "boss := a;"]).to_owned(), &[""][..]),
            _ => (format!("{guard} n += 1;"), INSTANCE),
        };
        Motif([(format!("{guard} n := v;"), INSTANCE), second])
    }

    /// Two writes that are safe only if their guards exclude each other.
    fn turns(&mut self) -> Motif {
        let guards = [
            ["not flag;", "flag;"],
            ["k == 0;", "k == 1;"],
            ["k < 1;", "k >= 1;"],
            ["k < 2;", "k >= 1;"],
            ["time <= 1800000000010;", "time > 1800000000010;"],
            ["time % 2 == 0;", "time % 2 == 1;"],
            ["not marks[$owner];", "marks[a];"],
        ];
        let [first, second] = *guards.choose(&mut self.dice).unwrap();
        let first = self.pick(&["X", "X", "X", "admit X", "if (v > 0) { X }"]).replace('X', first);
        let end = self.pick(&["flag := true; k := 1;", "marks[$owner] := true;", ""]);
        let end = if first.contains("time") { "" } else { end };
        Motif([(format!("$owner == A; {first} n := 1; {end}"), INSTANCE), (format!("{second} n := 2;"), &[""])])
    }

    /// Reads of balances, settled claims and other accounts.
    fn outside(&mut self) -> Motif {
        let (change, read) = match self.dice.random_range(0..7) {
            0..2 => (
                "transfer(contract, 1);",
                self.pick(&["balanceOf($me) == 10;", "balanceOf($me) >= 1;", "out[$me] := balanceOf($me);"]),
            ),
            2..4 => {
                let read = self.pick(&["balanceOf(contract) >= 10;", "balanceOf(a) >= 10;", "balanceOf($owner) >= 1;"]);
                return Motif([
                    (self.pick(&["transfer(a, v);", "code;"]).to_owned(), &[""]),
                    (read.to_owned(), RACING),
                ]);
            }
            4..6 => {
                return Motif([
                    ("claim(1);".to_owned(), RACING),
                    (self.use_of_truth("isSettled(contract, claim(1))"), ANY),
                ]);
            }
            _ => ("n += 1;", self.pick(&["it = contract; it.n == 0;", "it = contract; out[$me] := it.n;"])),
        };
        Motif([(change.to_owned(), RACING), (read.to_owned(), ANY)])
    }

    /// Anything at all, to meet the motifs in ways that nobody planned.
    fn statement(&mut self) -> String {
        let (place, key) = (self.int_place(), self.key());
        match self.dice.random_range(0..8) {
            0..2 => self.use_of_number(&place),
            2..4 => format!(
                "{place} {} {};",
                self.pick(&["+=", "-=", ":=", "max="]),
                self.pick(&["1", "v", "k", "size(s)"])
            ),
            4 => format!("if ({}) {{ {} }}", self.pick(&["v > 0", "flag", "a == $owner"]), self.statement()),
            5 => format!("s.{}({key});", self.pick(&["add", "remove"])),
            6 => self
                .pick(&["flag;", "not flag;", "flag := true;", "k += 1;", "v = 0 - v;", "a = $me;", "code;"])
                .to_owned(),
            _ => self.pick(&["X in s;", "not X in s;", "transfer(X, v);", "$owner == X;", "a = X;"]).replace('X', key),
        }
    }
}
