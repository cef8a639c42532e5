//! Compiles the word lists into one hash table, so that the program starts without reading them.

use std::collections::BTreeMap;
use std::error::Error;
use std::path::Path;
use std::{env, fs};

#[path = "src/pii/text/flags.rs"]
#[expect(dead_code, reason = "the program uses the rest")]
mod flags;

fn main() -> Result<(), Box<dyn Error>> {
    // `sqlx::migrate!` embeds that folder, and cannot tell Cargo about a new file in it.
    println!("cargo:rerun-if-changed=migrations");
    // Nor can `include_dir!`.
    println!("cargo:rerun-if-changed=console");
    println!("cargo:rerun-if-changed=config/words");

    let read = |name: &str| fs::read_to_string(format!("config/words/{name}.txt"));
    let hash_word = |word: &str| word.chars().fold(flags::EMPTY_HASH, flags::hash_letter);
    let mut entries = BTreeMap::<u64, u64>::new();
    let lists = [
        ("given", flags::GIVEN),
        ("family", flags::FAMILY),
        ("english", flags::ENGLISH),
        ("portuguese", flags::PORTUGUESE),
        ("places", flags::PLACE),
    ];
    for (list, flag) in lists {
        for entry in read(list)?.lines() {
            if let Some((first, _)) = entry.split_once(' ') {
                *entries.entry(hash_word(first)).or_default() |= flags::STARTS_PLACE;
            }
            *entries
                .entry(entry.split(' ').map(hash_word).reduce(flags::hash_phrase).ok_or("an empty line")?)
                .or_default() |= flag;
        }
    }
    let mut flag = 0;
    for word in read("keywords")?.lines().filter(|line| !line.starts_with('#')).flat_map(str::split_whitespace) {
        match word.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some("chiefly_name") => flag = 0,
            Some(section) => {
                flag = 1
                    << flags::NAMES
                        .iter()
                        .position(|name| name.eq_ignore_ascii_case(section))
                        .ok_or(format!("no flag {section}"))?
            }
            None if flag == 0 => *entries.entry(hash_word(word)).or_default() &= !flags::COMMON,
            None => *entries.entry(hash_word(word)).or_default() |= flag,
        }
    }

    if entries.len() > flags::SLOTS * 3 / 4 {
        return Err("the word lists have outgrown the table; raise SLOTS".into());
    }
    let mut table = vec![0_u64; flags::SLOTS];
    for (hash, word_flags) in entries {
        let (home, check) = flags::place_in_table(hash);
        let free =
            (home..).map(|slot| slot % flags::SLOTS).find(|&slot| table[slot] == 0).ok_or("the table is full")?;
        table[free] = check | word_flags;
    }
    let bytes: Vec<u8> = table.into_iter().flat_map(u64::to_le_bytes).collect();
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("lexicon"), bytes)?)
}
