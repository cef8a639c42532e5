//! The words before a number, which say what it is when its shape does not.

const LOOKBEHIND_BYTES: usize = 64;
const LOOKBEHIND_WORDS: usize = 6;
/// "Order 123" names the number; "about my order, reach me on 123" does not.
const REFERENCE_WORDS: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cue {
    Phone,
    Cpf,
    Cnpj,
    Card,
    /// An order, an invoice, a version or a sum of money.
    Reference,
}

/// The nearest cue before `at`.
pub fn before(text: &str, at: usize) -> Option<Cue> {
    let context = &text[text.ceil_char_boundary(at.saturating_sub(LOOKBEHIND_BYTES))..at];
    if context.trim_end().ends_with(['#', '$', '€', '£']) {
        return Some(Cue::Reference);
    }
    let words = context.rsplit(|character: char| !character.is_alphabetic()).filter(|word| !word.is_empty());
    words
        .take(LOOKBEHIND_WORDS)
        .enumerate()
        .find_map(|(distance, word)| of_word(word).filter(|&cue| cue != Cue::Reference || distance < REFERENCE_WORDS))
}

fn of_word(word: &str) -> Option<Cue> {
    Some(match word.to_lowercase().as_str() {
        "tel" | "telefone" | "telefones" | "fone" | "cel" | "celular" | "telemóvel" | "whatsapp" | "whats" | "zap"
        | "ligue" | "ligar" | "liga" | "contato" | "contacto" | "phone" | "phones" | "telephone" | "mobile"
        | "cell" | "cellphone" | "fax" | "call" | "dial" | "sms" => Cue::Phone,
        "cpf" | "cpfs" => Cue::Cpf,
        "cnpj" | "cnpjs" => Cue::Cnpj,
        "cartão" | "cartao" | "card" | "cc" | "visa" | "mastercard" | "amex" | "maestro" => Cue::Card,
        "pedido" | "protocolo" | "nota" | "nf" | "nfe" | "fatura" | "processo" | "contrato" | "lote" | "série"
        | "versão" | "rastreio" | "valor" | "order" | "invoice" | "ticket" | "tracking" | "serial" | "sku" | "ref"
        | "isbn" | "version" | "build" | "total" | "timestamp" => Cue::Reference,
        _ => return None,
    })
}
