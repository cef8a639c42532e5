//! What each reader writes into: headings, paragraphs, tables and pages, in reading order.

use super::{ExtractError, Extracted, Format, Section, table, text};

pub const LONGEST_HEADING: usize = 200;

/// The headings that lead to a place in a document, as `Benefits > Holidays`.
#[derive(Default)]
pub struct HeadingPath(Vec<(usize, String)>);

impl HeadingPath {
    pub fn enter(&mut self, level: usize, title: &str) {
        self.0.retain(|(outer, _)| *outer < level);
        let title = one_line(title);
        if !title.is_empty() {
            self.0.push((level, title[..title.floor_char_boundary(LONGEST_HEADING)].to_owned()));
        }
    }

    pub fn current(&self) -> Option<String> {
        (!self.0.is_empty()).then(|| self.0.iter().map(|(_, title)| title.as_str()).collect::<Vec<_>>().join(" > "))
    }
}

pub struct Draft {
    text: String,
    sections: Vec<Section>,
    path: HeadingPath,
    page: Option<u32>,
    /// Where the open section starts, and whether it has more than headings in it.
    start: usize,
    has_body: bool,
    limit: u64,
    pub warnings: Vec<String>,
}

impl Draft {
    pub fn new(limit: u64) -> Self {
        Self {
            text: String::new(),
            sections: Vec::new(),
            path: HeadingPath::default(),
            page: None,
            start: 0,
            has_body: false,
            limit,
            warnings: Vec::new(),
        }
    }

    pub fn heading(&mut self, level: usize, title: &str) {
        let title = one_line(&text::clean(title));
        if !title.is_empty() {
            self.label(level, &title);
            self.write("\n\n", &title);
        }
    }

    /// A heading for the sections that follow, which is not part of the text.
    pub fn label(&mut self, level: usize, title: &str) {
        // A heading with nothing under it but the next heading stays with that one.
        if self.has_body {
            self.close_section();
        }
        self.path.enter(level, title);
    }

    pub fn paragraph(&mut self, text: &str) {
        self.write_body("\n\n", text::clean(text).trim());
    }

    pub fn table(&mut self, rows: Vec<Vec<String>>) {
        for (index, line) in table::lines(rows).enumerate() {
            self.write_body(if index == 0 { "\n\n" } else { "\n" }, &text::clean(&line));
        }
    }

    pub fn page(&mut self, number: u32) {
        self.close_section();
        (self.page, self.path) = (Some(number), HeadingPath::default());
    }

    /// Adds a text that is already cut into sections, under the present headings.
    pub fn adopt(&mut self, sections: Vec<Section>, text: &str) {
        if self.has_body {
            self.close_section();
        }
        self.write("\n\n", text);
        let Some(offset) = self.text.len().checked_sub(text.len()).filter(|_| self.text.ends_with(text)) else {
            return;
        };
        for Section { page, heading, range } in sections {
            let heading = [self.path.current(), heading]
                .into_iter()
                .flatten()
                .reduce(|outer, inner| format!("{outer} > {inner}"));
            self.sections.push(Section { page, heading, range: offset + range.start..offset + range.end });
        }
        self.start = self.text.len();
    }

    pub fn finish(mut self, format: Format) -> Result<Extracted, ExtractError> {
        check_text_size(self.text.len(), self.limit)?;
        if self.text.trim().is_empty() {
            return Err(ExtractError::Empty);
        }
        self.close_section();
        Ok(Extracted { format, pages: self.page, text: self.text, sections: self.sections, warnings: self.warnings })
    }

    fn write_body(&mut self, separator: &str, text: &str) {
        self.has_body |= !text.is_empty();
        self.write(separator, text);
    }

    /// Stops just past the limit, which `finish` then reports.
    fn write(&mut self, separator: &str, text: &str) {
        if !text.is_empty() && self.text.len() as u64 <= self.limit {
            self.text.extend([if self.text.is_empty() { "" } else { separator }, text]);
        }
    }

    fn close_section(&mut self) {
        if self.start < self.text.len() {
            self.sections.push(Section {
                page: self.page,
                heading: self.path.current(),
                range: self.start..self.text.len(),
            });
        }
        (self.start, self.has_body) = (self.text.len(), false);
    }
}

pub fn check_text_size(bytes: usize, limit: u64) -> Result<(), ExtractError> {
    if bytes as u64 > limit {
        Err(ExtractError::OverLimit(format!("it holds more than {limit} bytes of text")))
    } else {
        Ok(())
    }
}

pub fn one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}
