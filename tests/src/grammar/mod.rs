//! Random Redis commands, for the comparison with Redis, the fuzzers' seeds and the simulator.

mod rules;

use std::collections::HashSet;

use fastrand::Rng;
use htring_kv::Op;

pub use self::rules::{COLLECTIONS, STRINGS, UNPREDICTABLE, WITH_COMPARISONS, WITHOUT_COMPARISONS};

const ANY_KEY: &str = "a|h|h2|l|l2|s|z|z2|x2";

/// Rules for every command of the store.
pub fn all() -> Vec<&'static str> {
    [COLLECTIONS, UNPREDICTABLE, STRINGS, WITH_COMPARISONS].concat()
}

/// Draws commands from rules.
///
/// In a rule, `a|b` is a choice, in which `+` joins words, `?` makes a word optional, and `;` ends a
/// command. A capital stands for a random word: see [`word`](Self::word).
pub struct Generator {
    /// All choices come from this.
    pub rng: Rng,
    grammar: Vec<&'static str>,
    /// No time is used twice, so which of two is later never depends on the clocks.
    times: HashSet<u64>,
    /// The time of the last stream id that was sure to be new.
    last_id: u64,
}

impl Generator {
    /// Each seed gives commands of its own.
    pub fn new(seed: u64, grammar: Vec<&'static str>) -> Self {
        Generator { rng: Rng::with_seed(seed), grammar, times: HashSet::new(), last_id: 0 }
    }

    /// A key that mostly has the type that its name suggests.
    fn key(&mut self, names: &str) -> String {
        if self.rng.u8(..12) == 0 { self.pick(ANY_KEY) } else { self.pick(names) }.into()
    }

    fn pick<'a>(&mut self, choices: &'a str) -> &'a str {
        self.rng.choice(choices.split('|').collect::<Vec<_>>()).unwrap()
    }

    /// `K` is a key for strings, `H`, `L`, `S`, `Z` and `X` one for a collection, and `Q` any. `V` is
    /// a value, `M` a member, `N` a small number, `W` a larger one, `I` any integer, `F` a fraction,
    /// `R` a score, `B` and `E` the end of a range of scores and of names, `T` a duration, `A` a
    /// moment, `P` a pattern, `D` a digest, `Y` a bit field's type, `G` a new stream id, `J` an
    /// earlier one, `O` a script and `U` a script's SHA-1.
    pub fn word(&mut self, word: &str) -> Vec<u8> {
        let text = match word {
            "K" => self.pick("a|b|c|ab|é|~").replace('~', ""),
            "V" if self.rng.u8(..8) == 0 => return b"\xffz\r\n\0".into(),
            "V" => self.pick("|v|hello world|7|-3|007|+1| 1|1.5|1e2|-0|abcdefghij").into(),
            "N" => self.rng.i32(-12..12).to_string(),
            "I" => self
                .pick("0|41|9223372036854775807|-9223372036854775808|9223372036854775808")
                .into(),
            "F" if self.rng.bool() => format!("{:.4}", self.rng.f64() * 2000.0 - 1000.0),
            "F" => self.pick("0.1|-.5|5.|1e17|3E-7|1e30|-1e30|inf|-inf|nan|1e").into(),
            "D" => self
                .pick("f7042be43fb80714|F7042BE43FB80714|0123456789abcdef|zzzzzzzzzzzzzzzz")
                .into(),
            "P" => self.pick(r"*|a*|?|??|[a-b]|[^a]*|*b|\a|[ab|a[]|**?").into(),
            "T" | "T000" | "A" | "A000" => {
                let step = std::iter::repeat_with(|| self.rng.u64(1..500_000));
                let step = step.into_iter().find(|&step| self.times.insert(step)).unwrap();
                let origin = if word.starts_with('A') { 20_000_000_000 } else { 0 };
                format!("{}{}", origin + step * 10_000, &word[1..])
            }
            "H" => self.key("h|h2"),
            "L" => self.key("l|l2"),
            "S" => self.key("s|s2"),
            "Z" => self.key("z|z2"),
            "X" => self.key("x|x|x2"),
            "Q" => self.pick(ANY_KEY).into(),
            "M" => self.pick("f|a|b|ab|2|10").into(),
            "W" => self.rng.u32(..150).to_string(),
            "R" => self.pick("0|1|2|-3|1.5|0.125|1e20|inf|-inf").into(),
            "B" => self.pick("-inf|-inf|+inf|+inf|0|(0|1|(1.5|2|x").into(),
            "E" => self.pick("-|+|-|+|[a|(a|[b|(f|[|x").into(),
            "Y" => self.pick("u1|u7|i5|i16|u63|i64|u64").into(),
            "G" => {
                self.last_id += 1;
                format!("{}-{}", self.last_id, self.rng.u8(..2))
            }
            "J" | "OJ" => {
                let ms = self.last_id.saturating_sub(self.rng.u64(..6));
                format!("{}{ms}{}", if word == "J" { "" } else { "(" }, self.pick("|-0|-1"))
            }
            "O" => self.rng.choice(rules::SCRIPTS).unwrap().replace('`', " "),
            "U" => String::from_utf8_lossy(&htring_script::sha(b"return(1)")).into(),
            "plus" => "+".into(),
            "tilde" => "~".into(),
            "~" => String::new(),
            _ => word.replace('`', " "),
        };
        text.into_bytes()
    }

    /// The commands of one rule, each with its name first.
    pub fn commands(&mut self) -> Vec<Vec<Vec<u8>>> {
        let has_strings = self.grammar[0] == STRINGS[0];
        let rules = if has_strings && self.rng.u8(..25) == 0 { rules::RARE } else { &self.grammar };
        let rule = *self.rng.choice(rules).unwrap();
        let command = |rule: &str| {
            let mut args = Vec::new();
            for slot in rule.split_whitespace() {
                if !slot.starts_with('?') || self.rng.bool() {
                    let words = self.pick(slot.trim_start_matches('?')).split('+');
                    args.extend(words.map(|word| self.word(word)));
                }
            }
            args
        };
        rule.split(';').map(command).collect()
    }

    /// The store's commands among those of `rules` rules, as a request has them after its header.
    pub fn encoded(&mut self, rules: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        for command in (0..rules).flat_map(|_| self.commands()) {
            let (name, args) = match &command[..] {
                [script, verb, args @ ..] if script == b"script" => {
                    ([b"script-", &verb[..]].concat(), args)
                }
                _ => (command[0].clone(), &command[1..]),
            };
            let op = Op::ALL.iter().find(|op| op.spec().name.as_bytes() == name);
            if let Some(&op) = op.filter(|op| op.spec().takes(args.len())) {
                htring_kv::encode(&mut bytes, op, args.iter().map(Vec::as_slice));
            }
        }
        bytes
    }
}
