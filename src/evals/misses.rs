//! The cases that fell short, for `--errors` and the report.

use indexmap::IndexMap;

#[derive(Default)]
pub struct Misses(Vec<Miss>);

pub struct Miss {
    pub measure: &'static str,
    pub case: String,
    /// Zero for a case that is simply wrong.
    pub score: f64,
}

impl Misses {
    pub fn wrong(&mut self, measure: &'static str, case: String) {
        self.scored(measure, case, 0.0);
    }

    pub fn scored(&mut self, measure: &'static str, case: String, score: f64) {
        self.0.push(Miss { measure, case, score });
    }

    pub fn that_are_wrong(&self) -> impl Iterator<Item = &Miss> {
        self.0.iter().filter(|miss| miss.score <= 0.0)
    }

    /// Each measure's, the worst first.
    pub fn by_measure(&self) -> IndexMap<&'static str, Vec<&Miss>> {
        let mut groups = IndexMap::<_, Vec<_>>::new();
        for miss in &self.0 {
            groups.entry(miss.measure).or_default().push(miss);
        }
        groups.values_mut().for_each(|group| group.sort_by(|one, other| one.score.total_cmp(&other.score)));
        groups
    }
}
