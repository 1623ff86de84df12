-- From a front to a choice, on ten flats.
CREATE TABLE flats(name TEXT, district TEXT, rent INT, area INT, floor INT) AS VALUES
    ('Alder', 'Docks', 600, 30, 1),
    ('Birch', 'Docks', 603, 38, 4),
    ('Cedar', 'Hill', 700, 62, 2),
    ('Dogwood', 'Hill', 700, 62, 5),
    ('Elm', 'Docks', 760, 50, 3),
    ('Fir', 'Park', 820, 58, 2),
    ('Ginkgo', 'Park', 950, 70, 6),
    ('Hazel', 'Hill', 1450, 66, 1),
    ('Ivy', 'Park', 1400, 85, 3),
    ('Juniper', 'Docks', 1500, 80, 7);
CREATE TABLE districts(district TEXT, minutes_to_work INT) AS VALUES
    ('Docks', 15), ('Hill', 40), ('Park', 25);

-- Priorities: the floor counts only between flats of one size. Cedar drops out.
SELECT name FROM flats SKYLINE OF rent MIN, area MAX THEN floor MAX ORDER BY rent;

-- The two flats that between them beat or equal most others.
SELECT name FROM flats SKYLINE OF rent MIN, area MAX THEN floor MAX PICK 2 ORDER BY rent;

-- A tolerance: rents in one band of 5 count as equal, so Birch beats Alder.
-- Bands keep dominance transitive. But 604 and 605 lie in different ones.
SELECT name FROM flats SKYLINE OF floor(rent / 5.0) MIN, area MAX ORDER BY rent, name;

-- The next two queries compare values by hand, where a NULL is never beaten and a NaN may beat
-- anything. So they take only the flats whose values are known. This test drops NULL too.
CREATE VIEW known AS SELECT * FROM flats WHERE NOT isnan(rent) AND NOT isnan(area);

-- Without bands: a flat is out if another is larger and costs at most 5 more, or is as large and
-- costs over 5 less. Such a rule is not transitive, so it is no skyline. But whatever beats a flat
-- by it, some row of the front does too, so each flat is compared with the front alone.
WITH front AS (SELECT * FROM known SKYLINE OF rent MIN, area MAX)
SELECT name FROM known f WHERE NOT EXISTS (
    SELECT 1 FROM front b
    WHERE b.rent <= f.rent + 5 AND b.area >= f.area AND (b.rent < f.rent - 5 OR b.area > f.area))
ORDER BY rent, name;

-- What beats Fir? The best of the flats that are at least as good, and not just equal.
SELECT b.name FROM known b JOIN known f
    ON b.rent <= f.rent AND b.area >= f.area AND (b.rent < f.rent OR b.area > f.area)
WHERE f.name = 'Fir' SKYLINE OF b.rent MIN, b.area MAX ORDER BY b.name;

-- The knee: with both criteria scaled from 0 to 1, the row farthest beyond the line that joins
-- the two ends of the front. A flat with a missing or infinite value has no place on such a scale.
WITH front AS (
    SELECT * FROM known WHERE abs(rent) < 'Infinity'::DOUBLE AND abs(area) < 'Infinity'::DOUBLE
    SKYLINE OF DISTINCT rent MIN, area MAX)
SELECT rent, area FROM (
    SELECT *, 1.0 * (area - min(area) OVER ()) / nullif(max(area) OVER () - min(area) OVER (), 0)
            - 1.0 * (rent - min(rent) OVER ()) / nullif(max(rent) OVER () - min(rent) OVER (), 0) AS gain
    FROM front)
ORDER BY gain DESC, rent LIMIT 1;

-- A skyline over a join. Taking each district's own skyline first gives the same rows from a
-- smaller join, since all flats of a district share its commute.
SELECT name FROM (SELECT * FROM flats SKYLINE OF rent MIN, area MAX, district DIFF)
JOIN districts USING (district)
SKYLINE OF rent MIN, area MAX, minutes_to_work MIN ORDER BY rent, name;
