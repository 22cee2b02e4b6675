//! A part of the configuration as JSON, which is how `$(@.JSON)` gives it to a module.

use serde_json::{Map, Value};

use crate::template::NodeKind;
use crate::tree::Node;
use crate::{Templates, Type};

/// If the node is an instance, its own key is under `@`.
pub(crate) fn subtree(templates: &Templates, node: &Node) -> Value {
    let mut json = value(templates, node);
    if matches!(templates[node.definition()].shape, NodeKind::Instances(_)) {
        json["@"] = node.value().into();
    }
    json
}

/// A leaf is its value. Any other node is an object of its children by name, in which the instances
/// of one name are an object by key. `DEFAULT` lists the children that were not configured.
fn value(templates: &Templates, node: &Node) -> Value {
    if let NodeKind::Leaf(kind) = templates[node.definition()].shape {
        let is_bare = matches!(kind, Type::Bool | Type::Toggle | Type::I32 | Type::U32 | Type::U64);
        let bare = is_bare.then(|| node.value().parse().ok()).flatten();
        return bare.unwrap_or_else(|| node.value().into());
    }

    let mut object = Map::new();
    for child in node.children().filter(|child| !child.is_inactive()) {
        let definition = &templates[child.definition()];
        let mut place = object.entry(definition.name.as_str()).or_insert(Value::Null);
        if matches!(definition.shape, NodeKind::Instances(_)) {
            place = &mut place[child.value()];
        }
        *place = value(templates, child);
    }
    let defaulted = node.children().filter(|child| child.is_defaulted());
    let names: Vec<_> =
        defaulted.map(|child| templates[child.definition()].name.as_str()).collect();
    if !names.is_empty() {
        object.insert("DEFAULT".to_owned(), names.into());
    }
    object.into()
}
