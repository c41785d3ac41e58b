// Triggers of an application's own, on the stall's tables.

/** `when` is all between the trigger's name and its function. Names sort before ours or after. */
export const trigger = (name, when, body, kind = 'trigger') =>
  `create function ${name}() returns trigger language plpgsql as $$ begin ${body}; return new; end $$;
  create ${kind} ${name} ${when} execute function ${name}();`;

/** These write no counted row. */
export const WATCHING = [
  `create table history (id int); ${trigger('audit', 'after update on category for each row', 'insert into history values (new.id)')}`,
  trigger('touch', 'before update on category for each row', `new.name := 'touched'`),
  trigger('browse', 'after delete on review referencing old table gone for each row', 'perform from gone'),
  trigger('watch', 'after update on product referencing new table changed', 'perform from changed'),
];

/** These write only below a row that their statement has made, and before its changes are applied. */
export const ORDERLY = [
  ...WATCHING,
  trigger('welcome', 'after insert on product for each row', `insert into review values (nextval('ids'), new.id, 4)`),
  trigger(
    'announce',
    'after insert on product referencing new table added',
    `insert into sale (id, product_id, total) select nextval('ids'), id, 1 from added`,
  ),
];

export const ANY = [
  ...ORDERLY,
  trigger('restock', 'after delete on review', 'update product set stock = stock + 1 where id = 3'),
  trigger(
    'reward',
    `after update on tag for each row when (to_jsonb(new)->'product_count' > to_jsonb(old)->'product_count')`,
    `insert into sale (id, product_id, total) values (nextval('ids'), new.id, 2)`,
  ),
  trigger(
    'before_sale',
    'before insert on sale for each row',
    'update product set stock = stock - 1 where id = new.product_id and id < 5',
  ),
  trigger(
    'at_commit',
    'after insert on product_tags initially deferred for each row',
    `insert into review values (nextval('ids'), new.product_id, 5)`,
    'constraint trigger',
  ),
];

/** About two in three of them. */
export const drawnTriggers = ({ chance }, all) => all.filter(() => chance(0.67)).join('');
