//! The layout of the lexicon, shared with build.rs, which writes it from config/words/.
//! It is an open-addressed table of 64-bit slots: a word's flags, under some bits of its hash.

macro_rules! flags {
    ($($name:ident)+) => {
        #[expect(non_camel_case_types, clippy::upper_case_acronyms, reason = "numbers the flags")]
        enum Bit { $($name),+ }
        $(pub const $name: u64 = 1 << Bit::$name as u32;)+
        pub const NAMES: &[&str] = &[$(stringify!($name)),+];
    };
}

flags! {
    GIVEN FAMILY ENGLISH PORTUGUESE PLACE STARTS_PLACE
    TITLE INTRODUCTION SPEECH PARTICLE ARTICLE LOCATIVE ORGANISATION LANDMARK NOT_NAME
    STREET_FIRST STREET_LAST UNIT RESIDENCE MONTH FILLER CURRENCY SECRET_PREFIX SECRET_NAME
    PHONE_CUE CPF_CUE CNPJ_CUE CARD_CUE RG_CUE CNH_CUE PIS_CUE VOTER_CUE CNS_CUE POSTCODE_CUE SSN_CUE ACCOUNT_CUE
    PIX_CUE PLATE_CUE IP_CUE BIRTH_CUE AMOUNT_CUE REFERENCE_CUE
}

/// An ordinary word of either language.
pub const COMMON: u64 = ENGLISH | PORTUGUESE;
pub const ALL: u64 = (1 << NAMES.len()) - 1;
pub const ANY_CUE: u64 = ALL & !(PHONE_CUE - 1);
pub const SLOTS: usize = 1 << 19;
pub const EMPTY_HASH: u64 = 0xcbf2_9ce4_8422_2325;

/// FNV-1a.
pub fn hash_letter(hash: u64, letter: char) -> u64 {
    (hash ^ letter as u64).wrapping_mul(0x100_0000_01b3)
}

pub fn hash_phrase(so_far: u64, word: u64) -> u64 {
    (so_far.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// The first slot to try, and the bits by which the right one is known.
pub fn place_in_table(hash: u64) -> (usize, u64) {
    let mixed = (hash ^ hash >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    ((mixed >> 20) as usize % SLOTS, mixed & !ALL)
}
