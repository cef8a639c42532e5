//! A piece of a document that a search found.

use schemars::JsonSchema;
use serde::Serialize;

use crate::store::Id;

const MOST_MERGED_CHUNKS: u32 = 3;

#[derive(Serialize, JsonSchema)]
pub struct Passage {
    pub document_id: Id,
    /// Of the best chunk, when neighbours were merged.
    pub chunk_id: Id,
    pub title: String,
    pub version: u32,
    pub category: Option<String>,
    pub page: Option<u32>,
    pub heading: Option<String>,
    pub text: String,
    pub score: f32,
    /// The cosine, which unlike `score` means the same from one search to the next.
    #[serde(skip)]
    pub similarity: Option<f32>,
    #[serde(skip)]
    pub shares_terms: bool,
    /// The share of the question's words that it has, each by its IDF.
    #[serde(skip)]
    pub coverage: f32,
    /// The positions of its chunks in the document.
    #[serde(skip)]
    pub(super) chunks: std::ops::Range<u32>,
    /// How many bytes at its start the chunk before it has too.
    #[serde(skip)]
    pub(super) repeated: usize,
}

impl Passage {
    /// Adds it to a list of better passages, as part of one that it continues or leads into if there is one.
    pub fn merge_into(self, better: &mut Vec<Self>) {
        let Some(place) = better.iter().position(|other| other.adjoins(&self)) else { return better.push(self) };
        better[place].absorb(self);
        // It may have filled the gap between two.
        if let Some(other) = (place + 1..better.len()).find(|&other| better[place].adjoins(&better[other])) {
            let other = better.remove(other);
            better[place].absorb(other);
        }
    }

    /// Never across a page or a heading, so a citation stays exact.
    fn adjoins(&self, other: &Self) -> bool {
        (self.document_id, self.page, &self.heading) == (other.document_id, other.page, &other.heading)
            && (self.chunks.end == other.chunks.start || other.chunks.end == self.chunks.start)
            && self.chunks.len() + other.chunks.len() <= MOST_MERGED_CHUNKS as usize
    }

    fn absorb(&mut self, other: Self) {
        let (first, second) = if self.chunks.end == other.chunks.start { (&*self, &other) } else { (&other, &*self) };
        let rest = second.text.get(second.repeated..).unwrap_or(&second.text);
        let is_flush = second.repeated > 0 && !second.text[..second.text.len() - rest.len()].ends_with('\n');
        let text = [first.text.as_str(), if is_flush { "" } else { "\n" }, rest].concat();
        (self.chunks, self.repeated, self.text) = (first.chunks.start..second.chunks.end, first.repeated, text);
        self.similarity = [self.similarity, other.similarity].into_iter().flatten().reduce(f32::max);
        self.shares_terms |= other.shares_terms;
        self.coverage = self.coverage.max(other.coverage);
    }
}
