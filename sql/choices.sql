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

-- The nearly best flats: no other is both over 40 cheaper and over 4 larger. Fir joins the front.
SELECT name FROM flats QUALIFY skyline_gap(rent, 'min', 40, area, 'max', 4) OVER () <= 1
ORDER BY rent, name;

-- What beats Fir? The filter goes outside, or Fir would have no rivals.
SELECT winner AS name FROM (
    SELECT name AS flat, beaten_by(name, rent, 'min', area, 'max') OVER () AS winner FROM flats)
WHERE flat = 'Fir';

-- The knee: with both criteria scaled from 0 to 1, the row farthest beyond the line that joins
-- the two ends of the front.
SELECT rent, area, knee_score(rent, 'min', area, 'max') OVER () AS score FROM flats
ORDER BY score DESC NULLS LAST, rent LIMIT 1;

-- Which district has the best offers, for a rent of up to 1,000 and an area of over 20? Hill.
SELECT district AS name, hypervolume(rent, 'min', 1000, area, 'max', 20) AS volume FROM flats
GROUP BY district ORDER BY volume DESC;

-- A skyline over a join. Taking each district's own skyline first gives the same rows from a
-- smaller join, since all flats of a district share its commute.
SELECT name FROM (SELECT * FROM flats SKYLINE OF rent MIN, area MAX, district DIFF)
JOIN districts USING (district)
SKYLINE OF rent MIN, area MAX, minutes_to_work MIN ORDER BY rent, name;
