/** @import {Field} from '../../core/types.js' */
import { term } from '../../core/i18n.js';
import { entityNamed, session } from '../../core/session.js';

/** @param {string} permission */
export function permissionName(permission) {
  const [subject, verb] = permission.split('.');
  return entityNamed(subject) ? `${term(subject)}: ${term(`may.${verb}`)}` : term(permission);
}

/** Nobody can grant what they do not hold, so only the user's own are offered. @param {string} label @param {string[]} value @returns {Field} */
export function permissionsField(label, value) {
  const offered = [...new Set([...session.me.permissions, ...value])];
  return { name: 'permissions', label, type: 'choices', value, options: offered.map((permission) => [permission, permissionName(permission)]) };
}
