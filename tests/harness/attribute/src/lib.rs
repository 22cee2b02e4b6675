//! The `#[test]` attribute that `test_harness` puts in the place of the built-in one.

use proc_macro2::{TokenStream, TokenTree};
use quote::quote;

/// Registers a function without arguments or result as a test.
#[proc_macro_attribute]
pub fn test(_: proc_macro::TokenStream, item: proc_macro::TokenStream) -> proc_macro::TokenStream {
    let function = TokenStream::from(item);
    let is_keyword = |token: &TokenTree| matches!(token, TokenTree::Ident(word) if word == "fn");
    let name = function.clone().into_iter().skip_while(|token| !is_keyword(token)).nth(1);
    let Some(name) = name else {
        return quote!(compile_error!("only a function can be a test");).into();
    };

    let registered = quote! {
        #function

        ::test_harness::submit! {
            ::test_harness::Test {
                path: concat!(module_path!(), "::", stringify!(#name)),
                function: #name,
            }
        }
    };
    registered.into()
}
