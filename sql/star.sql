-- Sampling a star schema: half a million made-up offers, their shops, and the shops' cities.
CREATE TABLE cities(city TEXT, country TEXT) AS VALUES
    ('Oslo', 'Norway'), ('Bergen', 'Norway'), ('Rome', 'Italy'), ('Milan', 'Italy'), ('Vaduz', 'Liechtenstein');

-- Shop 0 is the only one in Vaduz.
CREATE TABLE shops AS
SELECT value AS shop,
       CASE WHEN value = 0 THEN 'Vaduz' WHEN value % 4 = 0 THEN 'Oslo' WHEN value % 4 = 1 THEN 'Bergen'
            WHEN value % 4 = 2 THEN 'Rome' ELSE 'Milan' END AS city,
       1 + value * 7 % 5 AS stars
FROM range(200);

-- A quicker delivery tends to cost more. Shop 0 has just three offers.
CREATE TABLE offers AS
SELECT id,
       CASE WHEN id IN (123456, 123457, 345678) THEN 0 ELSE 1 + id * 7919 % 199 END AS shop,
       round(20 + 80 * (0.4 * speed + 0.6 * luck), 2) AS price,
       CAST(5 - floor(5 * speed) AS INT) AS days
FROM (SELECT value AS id,
             value * 2654435761 % 1000003 / 1000003.0 AS speed,
             value * value % 999983 * 40503 % 999983 / 999983.0 AS luck
      FROM range(500000));

CREATE TABLE clearance(id BIGINT, price DOUBLE, days INT) AS VALUES (-1, 9.5, 4), (-2, 70.0, 2), (-3, 12.0, 5);

SET skyline.seed = 1;

-- A join, with criteria from both sides. The offers are sampled, and the shops are held in memory.
SELECT id, price, stars FROM offers JOIN shops USING (shop)
APPROX SKYLINE 0.1 0.05 OF DISTINCT price MIN, stars MAX ORDER BY price;

-- The report counts the rows of the sampled table.
SELECT method, certified_error, rows_read, rows_total FROM skyline_report();

-- A snowflake: the filter is two joins away from the offers.
SELECT id, city, price, days FROM offers JOIN shops USING (shop) JOIN cities USING (city)
WHERE country = 'Norway'
APPROX SKYLINE 0.1 0.05 OF DISTINCT price MIN, days MIN ORDER BY price;

-- A subquery runs first, and then acts as a filter.
SELECT id, price, days FROM offers WHERE shop IN (SELECT shop FROM shops WHERE stars >= 3)
APPROX SKYLINE 0.1 0.05 OF DISTINCT price MIN, days MIN ORDER BY price;

-- A union. An aggregate cannot be sampled, so that arm is read whole, and its bargain is never missed.
SELECT * FROM (SELECT id, price, days FROM offers
               UNION ALL SELECT min(id), min(price), days FROM clearance GROUP BY days)
APPROX SKYLINE 0.1 0.05 OF DISTINCT price MIN, days MIN ORDER BY price;

-- With DIFF alone, the guarantee is about all offers together, and a sample may well miss Vaduz.
SELECT city, price FROM offers JOIN shops USING (shop)
APPROX SKYLINE 0.1 0.05 OF DISTINCT city DIFF, price MIN ORDER BY city;

-- PER GROUP finds every city, and keeps the guarantee in each.
SELECT city, price FROM offers JOIN shops USING (shop)
APPROX SKYLINE 0.1 0.05 PER GROUP OF DISTINCT city DIFF, price MIN ORDER BY city;
