//! Stop words and stems. Every word here comes without its accents, as people often type it.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::HashSet;
use std::sync::LazyLock;

use rust_stemmers::{Algorithm, Stemmer};

use super::words::words;

const PORTUGUESE_STOPWORDS: &str = "a o as os um uma uns umas de do da dos das em no na nos nas num numa por pelo pela pelos pelas para pra \
    ao aos com sem sob sobre entre ate e ou mas nem que se como quando onde porque pois qual quais quem quanto quanta quantos quantas \
    eu tu ele ela eles elas voce voces me te lhe lhes meu minha meus minhas seu sua seus suas nosso nossa nossos nossas dele dela deles delas \
    este esta estes estas esse essa esses essas aquele aquela aqueles aquelas isto isso aquilo deste desta desse dessa neste nesta nesse nessa \
    ser sou sao era eram foi foram sera serao seja sejam sendo sido estar estou estao ter tenho tem temos tinha ha posso pode podem \
    nao ja mais muito tambem";

const ENGLISH_STOPWORDS: &str = "a an the of in on at to for from by with without about into as and or but nor if than then so that \
    what which who whom whose when where why how many much i me my we our you your he him his she her it its they them their \
    this these those there is am are was were be been being do does did have has had get got can could will would shall should \
    not no also very any s t";

/// Snowball's rules expect the accents and miss some plurals, so these endings are respelt first. The first match wins.
const PORTUGUESE_ENDINGS: [(&str, &str); 15] = [
    ("acoes", "ação"),
    ("acao", "ação"),
    ("ucoes", "ução"),
    ("ucao", "ução"),
    ("oes", "ao"),
    ("encias", "ência"),
    ("encia", "ência"),
    ("ancias", "ância"),
    ("ancia", "ância"),
    ("aveis", "ável"),
    ("avel", "ável"),
    ("iveis", "ível"),
    ("ivel", "ível"),
    ("ais", "al"),
    ("ns", "m"),
];

const SAMPLE_WORDS: usize = 2000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Language {
    Portuguese,
    English,
}

impl Language {
    pub const ALL: [Self; 2] = [Self::Portuguese, Self::English];

    /// By whose stop words the text has more of.
    pub fn of(text: &str) -> Option<Self> {
        let votes =
            |word: String| i32::from(Self::Portuguese.is_stopword(&word)) - i32::from(Self::English.is_stopword(&word));
        match words(text).take(SAMPLE_WORDS).map(votes).sum::<i32>().cmp(&0) {
            Ordering::Greater => Some(Self::Portuguese),
            Ordering::Less => Some(Self::English),
            Ordering::Equal => text.contains(['ã', 'õ', 'ç', 'á', 'é', 'í', 'ó', 'ê']).then_some(Self::Portuguese),
        }
    }

    pub fn is_stopword(self, word: &str) -> bool {
        static SETS: LazyLock<[HashSet<&str>; 2]> =
            LazyLock::new(|| [PORTUGUESE_STOPWORDS, ENGLISH_STOPWORDS].map(|list| list.split(' ').collect()));
        SETS[self as usize].contains(word)
    }

    /// Tagged with the language, so that a word of a question scores once in any chunk. `None` for a stop word.
    pub fn stem(self, word: &str) -> Option<String> {
        match self {
            _ if word.contains(|letter: char| letter.is_ascii_digit()) => Some(word.to_owned()),
            _ if self.is_stopword(word) => None,
            Self::English => Some(format!("en:{}", Stemmer::create(Algorithm::English).stem(word))),
            Self::Portuguese => {
                let respelt = PORTUGUESE_ENDINGS.iter().find_map(|(typed, spelt)| {
                    Some(word.strip_suffix(typed).filter(|root| root.len() > 1)?.to_owned() + spelt)
                });
                let respelt = respelt.map_or(Cow::from(word), Cow::from);
                Some(format!(
                    "pt:{}",
                    words(&Stemmer::create(Algorithm::Portuguese).stem(&respelt)).collect::<String>()
                ))
            }
        }
    }
}
