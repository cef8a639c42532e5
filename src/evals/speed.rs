//! Micro benchmarks: the steps of a call that take processor time, each alone and on one core.

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Map, Value, json};

use super::Scores;
use super::misses::Misses;
use super::pii::default_screen;
use crate::audit::MAX_TEXT_BYTES;
use crate::pii::{Known, Masker, Restorer, Syntax};
use crate::providers::{EventSplitter, Tokenizer};
use crate::store::{Cipher, Id, RootSecret};

const TIME_FOR_EACH: Duration = Duration::from_millis(300);
const PERSONAL: &str = "Ana Souza (ana@example.com, CPF 529.982.247-25) asks about her contract. ";
const FILLER: &str = "Explain in plain words what it says about notice, renewal and late payment. ";

/// The first run is not timed, since it may load tables.
pub fn runs_a_second<T>(mut step: impl FnMut() -> T) -> f64 {
    black_box(step());
    let (started, mut runs) = (Instant::now(), 0_u32);
    while started.elapsed() < TIME_FOR_EACH {
        black_box(step());
        runs += 1;
    }
    f64::from(runs) / started.elapsed().as_secs_f64()
}

/// For a prompt of 1 KB, and a reply that gives it back word by word.
pub fn time_steps(misses: &mut Misses) -> Result<Scores> {
    let (screen, cipher) = (default_screen()?, Cipher::new(&RootSecret::generate()?));
    let prompt = PERSONAL.to_owned() + &FILLER.repeat(12);
    let request = json!({"model": "gpt-4o", "messages": [{"role": "user", "content": prompt}]}).to_string();
    let parse = || serde_json::from_str::<Map<String, Value>>(&request);
    let (body, mut masker) = (parse()?, Masker::new(&screen, Known::default()));
    let (masked, placeholders) = (masker.mask_body(body.clone())?, masker.take_placeholders());
    let reply = masked.fields()["messages"][0]["content"].as_str().unwrap_or_default();
    let event = |word| format!("data: {}\n\n", json!({"choices": [{"index": 0, "delta": {"content": word}}]}));
    let (words, row) = (reply.split_inclusive(' '), Id::new());
    let stream: String = words.clone().map(event).collect();
    let restore = || {
        let mut restorer = Restorer::new(Syntax::Text);
        words.clone().map(|word| restorer.push(&placeholders, word).len()).sum::<usize>()
    };
    let split = || EventSplitter::default().push(stream.as_bytes(), &mut |data| Ok(_ = black_box(data)));
    let steps = [
        ("parse", runs_a_second(parse)),
        ("mask", runs_a_second(|| Masker::new(&screen, Known::default()).mask_body(body.clone()))),
        ("split_stream", runs_a_second(split)),
        ("restore_stream", runs_a_second(restore)),
        ("redact", runs_a_second(|| screen.redact_excerpt(reply, MAX_TEXT_BYTES, &mut Known::default()))),
        ("encrypt", runs_a_second(|| cipher.seal("details", row, prompt.as_bytes()))),
        ("count_tokens", runs_a_second(|| Tokenizer::O200k.count(&prompt))),
    ];
    let scores: Scores = steps.into_iter().map(|(step, runs)| (step.to_owned(), runs / 1000.0)).collect();
    scores.iter().for_each(|(step, &speed)| misses.scored("thousands_a_second", step.clone(), speed));
    Ok(scores)
}
