/** @import {Field} from '../../core/types.js' */
import { t } from '../../core/i18n.js';
import { can, loadUsers, userOptions } from '../../core/session.js';

/** Someone who manages privacy but not users cannot list them, and types an id.
 * @param {string} [blank] What choosing nobody means, if that is allowed. @returns {Promise<Field>} */
export async function userField(blank) {
  const field = { name: 'user_id', required: !blank };
  if (!can('user.manage'))
    return { ...field, label: t('The user’s id'), attributes: { pattern: '[0-9a-fA-F\\-]{36}', placeholder: blank } };
  await loadUsers();
  return { ...field, label: t('Whose data'), type: 'select', blank, options: userOptions() };
}
