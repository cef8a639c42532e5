/** @import {Visit} from '../../core/types.js' */
import { t } from '../../core/i18n.js';
import { page, tabs } from '../../ui/parts.js';
import { keyList } from './keys.js';
import { roleList } from './roles.js';
import { userList } from './users.js';

/** @param {Visit} visit */
export const peopleView = (visit) =>
  page(
    {
      title: t('Users and keys'),
      lead: t('A role says what someone may do; a level says which documents they may read.'),
    },
    tabs('people', visit, [
      ['users', t('Users'), userList],
      ['roles', t('Roles'), roleList],
      ['keys', t('API keys'), keyList],
    ]),
  );
