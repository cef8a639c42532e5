/** @import {Visit} from '../../core/types.js' */
import { t } from '../../core/i18n.js';
import { page, tabs } from '../../ui/parts.js';
import { erasureList } from './erasures.js';
import { exportList } from './exports.js';
import { holdList } from './holds.js';
import { retention } from './retention.js';

/** @param {Visit} visit */
export const privacyView = (visit) =>
  page(
    { title: t('Privacy'), lead: t('How long data is kept, and people’s requests to see or erase theirs.') },
    tabs('privacy', visit, [
      ['retention', t('Retention'), retention],
      ['exports', t('Exports'), exportList],
      ['erasures', t('Erasures'), erasureList],
      ['holds', t('Legal holds'), holdList],
    ]),
  );
