//! Pairs a statement's lines with charges and bills, surest evidence first. Each line looks at a bounded number
//! of candidates, found through an index. No I/O.

use std::collections::{BTreeSet, HashMap, HashSet};

use chrono::{NaiveDate, TimeDelta};
use strum::VariantArray;

use super::rounded;
use super::statement::Line;
use crate::knowledge::whole_words;

/// A word that more items than this share says nothing of which one a line is for.
const MOST_CANDIDATES: usize = 64;
/// How far from its due date a line with only the amount to go by is still suggested.
pub const LONGEST_DELAY: TimeDelta = TimeDelta::days(60);

/// A charge or a bill.
pub struct Item {
    pub due: NaiveDate,
    /// Negative for a bill.
    pub cents: i64,
    pub reference: String,
    pub party: String,
    /// An earlier statement has paid it.
    pub is_settled: bool,
}

#[derive(Clone, Copy, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Verdict {
    Matched,
    Uncertain,
    WrongAmount,
    WrongDate,
    Duplicate,
    Missing,
}

#[derive(Clone, Copy)]
pub struct Finding {
    pub verdict: Verdict,
    pub item: Option<usize>,
    pub confidence: f64,
}

/// In the order in which they run.
#[derive(Clone, Copy, PartialEq, VariantArray)]
enum Pass {
    ReferenceAndAmount,
    NameAmountAndDate,
    ReferenceAlone,
    NameAndAmount,
    AmountAndDate,
    NameAndDate,
    Repeated,
    AmountAlone,
    DateAlone,
}

struct Matcher<'a> {
    items: &'a [Item],
    names: Vec<Vec<String>>,
    tolerance: i64,
    by_reference: HashMap<String, Vec<usize>>,
    by_name: HashMap<String, Vec<usize>>,
    is_taken: Vec<bool>,
    open_by_amount: BTreeSet<(i64, NaiveDate, usize)>,
    open_by_date: BTreeSet<(NaiveDate, i64, usize)>,
    taken_by_amount: BTreeSet<(i64, NaiveDate, usize)>,
}

/// Each word, and each two in a row as one: `NF 123` is `NF-123`, and two common names make a rare one.
fn keys(words: &[String]) -> impl Iterator<Item = String> {
    words.iter().cloned().chain(words.windows(2).map(<[String]>::concat))
}

/// One finding for each line.
pub fn pair(lines: &[Line], items: &[Item], tolerance_days: u8, least_confidence: f64) -> Vec<Finding> {
    let mut matcher = Matcher::new(items, tolerance_days.into());
    let clues: Vec<HashSet<String>> =
        lines.iter().map(|line| keys(&Vec::from_iter(whole_words(&line.description))).collect()).collect();
    let mut findings = vec![None; lines.len()];
    for &pass in Pass::VARIANTS {
        for ((line, clues), finding) in
            lines.iter().zip(&clues).zip(&mut findings).filter(|(_, finding)| finding.is_none())
        {
            *finding = matcher.find(pass, line, clues, least_confidence);
        }
    }
    let missing = |line| Finding {
        verdict: Verdict::Missing,
        item: None,
        confidence: rounded(1.0 - 0.5 * matcher.nearest_amount(line)),
    };
    findings.into_iter().zip(lines).map(|(finding, line)| finding.unwrap_or_else(|| missing(line))).collect()
}

fn likeness(a: i64, b: i64) -> f64 {
    if a.signum() == b.signum() { a.abs().min(b.abs()) as f64 / a.abs().max(b.abs()) as f64 } else { 0.0 }
}

/// The few on each side of a key.
fn around<A: Ord + Copy, B: Ord + Copy>(set: &BTreeSet<(A, B, usize)>, first: A, second: B) -> Vec<usize> {
    let key = (first, second, 0);
    let near = set.range(key..).take(2).chain(set.range(..key).rev().take(2));
    near.filter(|(own, ..)| *own == first).map(|&(.., item)| item).collect()
}

impl<'a> Matcher<'a> {
    fn new(items: &'a [Item], tolerance: i64) -> Self {
        let name = |item: &Item| whole_words(&item.party).filter(|word| word.len() > 2 && word != "ltda").collect();
        let mut matcher = Self {
            items,
            names: items.iter().map(name).collect(),
            tolerance,
            by_reference: HashMap::new(),
            by_name: HashMap::new(),
            is_taken: vec![false; items.len()],
            open_by_amount: items.iter().enumerate().map(|(place, item)| (item.cents, item.due, place)).collect(),
            open_by_date: items.iter().enumerate().map(|(place, item)| (item.due, item.cents, place)).collect(),
            taken_by_amount: BTreeSet::new(),
        };
        for (place, item) in items.iter().enumerate() {
            let reference: String = whole_words(&item.reference).collect();
            if reference.len() > 2 {
                matcher.by_reference.entry(reference).or_default().push(place);
            }
            keys(&matcher.names[place]).for_each(|key| matcher.by_name.entry(key).or_default().push(place));
            if item.is_settled {
                matcher.take(place);
            }
        }
        matcher
    }

    fn take(&mut self, place: usize) {
        let Item { cents, due, .. } = self.items[place];
        self.is_taken[place] = true;
        self.open_by_amount.remove(&(cents, due, place));
        self.open_by_date.remove(&(due, cents, place));
        self.taken_by_amount.insert((cents, due, place));
    }

    fn find(&mut self, pass: Pass, line: &Line, clues: &HashSet<String>, least_confidence: f64) -> Option<Finding> {
        use Pass::*;
        let listed = |index: &HashMap<String, Vec<usize>>| {
            let lists = clues.iter().filter_map(|clue| index.get(clue)).filter(|list| list.len() <= MOST_CANDIDATES);
            BTreeSet::from_iter(
                lists.flatten().copied().filter(|&place| self.items[place].cents.signum() == line.cents.signum()),
            )
        };
        let cited = listed(&self.by_reference);
        let name_share = |place: usize| {
            let name = &self.names[place];
            // Banks cut long names short, so three words are as good as all.
            (name.iter().filter(|word| clues.contains(*word)).count() as f64 / name.len().clamp(1, 3) as f64).min(1.0)
        };
        // A line that names what it is for is for nothing else. A short number could be anything.
        let is_firm = |place: &usize| {
            self.items[*place].reference.len() > 5 || self.items[*place].reference.contains(char::is_alphabetic)
        };
        let cites_firmly = cited.iter().any(is_firm);
        let candidates: Vec<usize> = match pass {
            ReferenceAndAmount => cited.iter().copied().collect(),
            ReferenceAlone => cited.iter().copied().filter(is_firm).collect(),
            Repeated if cites_firmly => cited.iter().copied().collect(),
            _ if cites_firmly => return None,
            NameAmountAndDate | NameAndAmount | NameAndDate => {
                listed(&self.by_name).into_iter().filter(|&place| name_share(place) > 0.5).collect()
            }
            AmountAndDate | AmountAlone => around(&self.open_by_amount, line.cents, line.date),
            Repeated => BTreeSet::from_iter(around(&self.taken_by_amount, line.cents, line.date))
                .union(&listed(&self.by_name))
                .copied()
                .collect(),
            DateAlone => around(&self.open_by_date, line.date, line.cents),
        };
        let judge = |place: usize| {
            let item = &self.items[place];
            let (amount, days) = (likeness(item.cents, line.cents), (line.date - item.due).num_days().abs());
            let (is_exact, is_on_time) = (item.cents == line.cents, days <= self.tolerance);
            let identity = if cited.contains(&place) { 1.0 } else { name_share(place) };
            let fits = match pass {
                ReferenceAndAmount => is_exact,
                NameAmountAndDate | AmountAndDate => is_exact && is_on_time,
                ReferenceAlone => true,
                NameAndAmount | AmountAlone => is_exact && days <= LONGEST_DELAY.num_days(),
                NameAndDate => is_on_time,
                Repeated => cited.contains(&place) || (is_exact && (is_on_time || identity > 0.5)),
                DateAlone => amount >= 0.9,
            };
            let score = 0.45 * if is_exact { 1.0 } else { amount / 2.0 }
                + 0.25 / (1.0 + days as f64 / 10.0)
                + 0.15
                + 0.15 * identity;
            (fits && amount > 0.0 && self.is_taken[place] == (pass == Repeated))
                .then_some((score, place, is_exact, is_on_time))
        };
        let mut judged: Vec<_> = candidates.into_iter().filter_map(judge).collect();
        judged.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        let &(score, place, is_exact, is_on_time) = judged.first()?;
        let has_rival = judged.get(1).is_some_and(|(rival, ..)| score - rival < 0.05);
        let is_doubtful = has_rival || cites_another(clues, &self.items[place].reference);
        let confidence = rounded(score * if is_doubtful { 0.7 } else { 1.0 });
        let verdict = match (is_exact, is_on_time) {
            _ if pass == Repeated => Verdict::Duplicate,
            (false, _) => Verdict::WrongAmount,
            (true, false) => Verdict::WrongDate,
            (true, true) if confidence < least_confidence => Verdict::Uncertain,
            (true, true) => Verdict::Matched,
        };
        self.take(place);
        Some(Finding { verdict, item: Some(place), confidence })
    }

    /// How like the line's amount is the nearest that is open and due around its date.
    fn nearest_amount(&self, line: &Line) -> f64 {
        let days =
            (-self.tolerance..=self.tolerance).filter_map(|days| line.date.checked_add_signed(TimeDelta::days(days)));
        let near = days.flat_map(|day| around(&self.open_by_date, day, line.cents));
        near.map(|place| likeness(self.items[place].cents, line.cents)).fold(0.0, f64::max)
    }
}

/// Whether a line has a number of the same series as this invoice's, and not this one.
fn cites_another(clues: &HashSet<String>, reference: &str) -> bool {
    let own: String = whole_words(reference).collect();
    let series = own.trim_end_matches(|letter: char| letter.is_ascii_digit());
    let is_number = |rest: &str| !rest.is_empty() && rest.bytes().all(|byte| byte.is_ascii_digit());
    !series.is_empty()
        && !clues.contains(&own)
        && clues.iter().any(|clue| clue.strip_prefix(series).is_some_and(is_number))
}
