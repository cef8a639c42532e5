//! JSON and JSON Lines. Each record of a list is one paragraph, with the path to each of its values.

use serde_json::{Deserializer, Value};

use super::draft::Draft;

/// False if the text is not JSON after all.
pub fn read(text: &str, draft: &mut Draft) -> bool {
    let Ok(values) = Deserializer::from_str(text).into_iter().collect::<Result<Vec<Value>, _>>() else { return false };
    values.iter().for_each(|value| write_record("", value, draft));
    true
}

fn write_record(path: &str, value: &Value, draft: &mut Draft) {
    let (mut fields, mut lists) = (Vec::new(), Vec::new());
    flatten(path, value, &mut fields, &mut lists);
    draft.paragraph(&fields.join(" | "));
    for (path, records) in lists {
        records.iter().for_each(|record| write_record(&path, record, draft));
    }
}

fn flatten<'a>(path: &str, value: &'a Value, fields: &mut Vec<String>, lists: &mut Vec<(String, &'a [Value])>) {
    let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let text = match value {
        Value::Object(members) => {
            let path_to = |name: &str| if path.is_empty() { name.to_owned() } else { format!("{path}.{name}") };
            return members.iter().for_each(|(name, member)| flatten(&path_to(name), member, fields, lists));
        }
        Value::Array(items) if items.iter().any(|item| item.is_object() || item.is_array()) => {
            return lists.push((path.to_owned(), items));
        }
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
        Value::Null => String::new(),
        scalar => plain(scalar),
    };
    if !text.is_empty() {
        fields.push(if path.is_empty() { text } else { format!("{path}: {text}") });
    }
}
