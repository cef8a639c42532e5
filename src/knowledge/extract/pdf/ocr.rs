//! Scanned pages, drawn by `pdftoppm` and read by `tesseract`, where both are installed.

use std::io;

use tokio::process::Command;
use tokio::sync::Semaphore;

use super::Pdf;
use crate::config::DocumentsConfig;
use crate::knowledge::extract::ExtractError;
use crate::knowledge::extract::child::pipe;

const LANGUAGES: [&str; 2] = ["por", "eng"];
/// The longer side: about 250 dots an inch on A4, and a bound on memory whatever size a page claims.
const PIXELS: &str = "3000";

/// Leaves in `scanned_pages` those that could not be read.
pub async fn read_scanned_pages(
    pdf: &mut Pdf,
    content: &[u8],
    config: &DocumentsConfig,
    slot: &Semaphore,
) -> Result<(), ExtractError> {
    if pdf.scanned_pages.is_empty() {
        return Ok(());
    }
    let run = async |program: &str, args: &[&str], input: &[u8]| {
        let output = pipe(Command::new(program).args(args), input, config.extraction_seconds.get()).await?;
        if output.status.success() { Ok(output.stdout) } else { Err(io::Error::other(format!("{program} failed"))) }
    };
    let (Ok(installed), Ok(_)) = (run("tesseract", &["--list-langs"], b"").await, run("pdftoppm", &["-v"], b"").await)
    else {
        return Ok(());
    };
    let installed = String::from_utf8_lossy(&installed).into_owned();
    let languages = LANGUAGES
        .into_iter()
        .filter(|language| installed.lines().any(|line| line == *language))
        .collect::<Vec<_>>()
        .join("+");
    if languages.is_empty() {
        return Ok(());
    }
    if pdf.scanned_pages.len() > config.max_scanned_pages as usize {
        return Err(ExtractError::OverLimit(format!(
            "it has {} scanned pages, and the limit is {}",
            pdf.scanned_pages.len(),
            config.max_scanned_pages
        )));
    }
    for number in std::mem::take(&mut pdf.scanned_pages) {
        let _turn = slot.acquire().await;
        let page = number.to_string();
        let read = async {
            let image =
                run("pdftoppm", &["-f", &page, "-l", &page, "-gray", "-scale-to", PIXELS, "-"], content).await?;
            run("tesseract", &["stdin", "stdout", "-l", &languages], &image).await
        };
        let text =
            read.await.map_err(|error| ExtractError::Scanned(format!("page {number} could not be read: {error}")))?;
        if let Some(page) = pdf.pages.get_mut(number as usize - 1).filter(|page| text.trim_ascii().len() > page.len()) {
            *page = String::from_utf8_lossy(&text).into_owned();
        }
    }
    Ok(())
}
