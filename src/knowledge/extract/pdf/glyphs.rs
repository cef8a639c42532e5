//! Collects a page's characters into pieces: runs of words on one baseline with no wide gap in them.

use pdf_extract::{MediaBox, OutputDev, OutputError, Transform};

/// Of the font's size: the gap that is a space, and the gap that separates columns or cells.
const WORD_GAP: f64 = 0.15;
pub const PIECE_GAP: f64 = 0.9;

/// Measured along the direction of its text, so a sideways page reads like any other. `y` grows downwards.
pub struct Piece {
    pub text: String,
    pub left: f64,
    pub right: f64,
    pub y: f64,
    pub size: f64,
    pub quarter_turns: i8,
}

#[derive(Default)]
pub struct Collector {
    pub pieces: Vec<Piece>,
    after_space: bool,
}

impl OutputDev for Collector {
    fn output_character(
        &mut self,
        place: &Transform,
        width: f64,
        _spacing: f64,
        font_size: f64,
        character: &str,
    ) -> Result<(), OutputError> {
        if character.trim().is_empty() {
            self.after_space |= !character.is_empty();
            return Ok(());
        }
        let quarter_turns = ((place.m12.atan2(place.m11) / std::f64::consts::FRAC_PI_2).round() as i8).rem_euclid(4);
        let (x, y) =
            [(place.m31, -place.m32), (place.m32, place.m31), (-place.m31, place.m32), (-place.m32, -place.m31)]
                [quarter_turns as usize];
        let (size, right) = (
            (font_size * place.m21.hypot(place.m22)).abs().max(0.1),
            x + (width * font_size * place.m11.hypot(place.m12)).abs(),
        );
        let after_space = std::mem::take(&mut self.after_space);
        match self.pieces.last_mut() {
            Some(piece)
                if piece.quarter_turns == quarter_turns
                    && (y - piece.y).abs() < 0.5 * size.max(piece.size)
                    && (-size..PIECE_GAP * size).contains(&(x - piece.right)) =>
            {
                if after_space || x - piece.right > WORD_GAP * size {
                    piece.text.push(' ');
                }
                piece.text.push_str(character);
                piece.right = right;
            }
            _ if (x + y + right).is_finite() => {
                self.pieces.push(Piece { text: character.to_owned(), left: x, right, y, size, quarter_turns })
            }
            _ => {}
        }
        Ok(())
    }

    fn begin_page(&mut self, _: u32, _: &MediaBox, _: Option<(f64, f64, f64, f64)>) -> Result<(), OutputError> {
        Ok(())
    }

    fn end_page(&mut self) -> Result<(), OutputError> {
        Ok(())
    }

    fn begin_word(&mut self) -> Result<(), OutputError> {
        Ok(())
    }

    fn end_word(&mut self) -> Result<(), OutputError> {
        Ok(())
    }

    fn end_line(&mut self) -> Result<(), OutputError> {
        Ok(())
    }
}
