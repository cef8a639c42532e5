/** @import {Field, Json} from '../core/types.js' */
import { t } from '../core/i18n.js';

/** @param {string} label @returns {Field} */
export const passwordField = (label) => ({
  name: 'password',
  label,
  type: 'password',
  required: true,
  attributes: { autocomplete: 'current-password' },
});

/** @param {string} [hint] @returns {Field} */
export const codeField = (hint) => ({
  name: 'code',
  label: t('Code'),
  required: true,
  hint,
  attributes: { autocomplete: 'one-time-code' },
});

const attributes = { autocomplete: 'new-password', minlength: 12, maxlength: 256 };

/** @returns {Field[]} */
export const newPasswordFields = () => [
  {
    name: 'new_password',
    label: t('New password'),
    type: 'password',
    required: true,
    hint: t('At least 12 characters.'),
    attributes,
  },
  { name: 'again', label: t('Repeat it'), type: 'password', required: true, attributes },
];

/** @param {Json} values @returns {string} The new password. */
export function sameTwice(values) {
  if (values.new_password !== values.again) throw new Error(t('The two passwords differ.'));
  return values.new_password;
}
